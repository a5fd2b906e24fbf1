//! These are the store's tables, each of which maps bytes to bytes.

use crate::types::word_enum;

word_enum!(
    /// Each table is shown as "key → value", or by its key alone if it has no value.
    /// `row` is a record's number, given in order of arrival. A subject in a key is canonical.
    Table {
        /// name → whatever it names
        Marks = "marks",
        /// row → `Record`
        Records = "records",
        /// node, pid → `FetchState`
        FetchStates = "intakes",
        /// document, index → compressed bytes
        Chunks = "chunks",
        /// document, while no record names it
        Uploads = "uploads",
        /// number → `Event`
        Events = "events",
        /// row, event number
        History = "history",
        /// request id → `Receipt`
        Receipts = "tickets",
        /// pid → `Reservation`
        Reservations = "reservations",
        /// node → `Member`
        Members = "members",
        /// node → `HarvestState`
        Harvests = "harvests",
        /// format → `Format`, over the built-in ones
        Formats = "formats",
        /// `SweepScope` → `Sweep`
        Sweeps = "sweeps",
        /// `Counter` → amount
        Counters = "counters",
        /// pid → row
        Pids = "pids",
        /// date, row → whether it is public
        ByDate = "by_date",
        /// prefix length, prefix of a `ByDate` key → objects, public objects
        DateCounts = "date_counts",
        /// series, pid → `SeriesVersion`
        Series = "series",
        /// node, row
        Holdings = "holdings",
        /// node, queue, date, row → size
        AuditOrder = "audit_order",
        /// node, lane, source, due, pid
        Tasks = "tasks",
        /// due, row
        Reviews = "reviews",
        /// row
        Waiting = "waiting",
        /// cause, pid, node
        Problems = "problems",
        /// number of a record's latest change → row
        Changes = "changes",
        /// The same, for the records whose readers have ever changed.
        Restrictions = "restrictions",
        /// subject → `SubjectEntry`
        Subjects = "subjects",
        /// subject → `Group`
        Groups = "groups",
        /// member, group → the group's subject as it is spelt
        Memberships = "memberships",
        /// subject → `ImportedSubject`, as the last import gave it
        ImportedSubjects = "imported_subjects",
        /// subject in lower case, if it begins with `CN=` and an account, a group, an approved
        /// node, a record or a reservation has ever had it
        UsedSubjects = "used_subjects",
        /// subject → its `SignInSession`s, oldest first
        SignInSessions = "sign_in_sessions",
        /// expiry, digest of the `state` of a sign-in that is complete
        UsedStates = "used_states",
    }
);

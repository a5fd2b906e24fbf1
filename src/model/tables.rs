//! These are the store's tables, each of which maps bytes to bytes.

use crate::types::word_enum;

word_enum!(
    /// Each table is shown as "key → value", or by its key alone if it has no value.
    /// `row` is a record's number, given in order of arrival.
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
    }
);

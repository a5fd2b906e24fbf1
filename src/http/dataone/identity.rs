//! These handlers describe subjects. We keep no accounts, so all that we know about a subject is what
//! its own certificate or token says.

use super::call::{Answer, ApiCall, not_implemented};
use crate::types::{ErrorKind, Person, Subject, SubjectInfo};

/// What the caller's credential says about the caller. `None` for an anonymous caller.
fn callers_own_info(call: &ApiCall) -> Option<SubjectInfo> {
    let credential = call.session.credential.as_ref()?;
    let mut info = credential.info.clone();
    if !info.people.iter().any(|person| person.subject.same_as(&credential.subject)) {
        info.people.insert(0, Person::known_only_as(credential.subject.clone()));
    }
    Some(info)
}

pub async fn echo_credentials(call: &ApiCall) -> Answer {
    match callers_own_info(call) {
        Some(info) => call.xml(&info),
        None => Err(ErrorKind::InvalidToken.because("the call carries no certificate or token")),
    }
}

/// Member Nodes ask this about callers who present a token, and rely on the answer only for groups.
pub async fn subject_info(call: &ApiCall) -> Answer {
    let subject: Subject = call.id()?;
    if subject.is_symbolic() {
        return Err(ErrorKind::NotFound.because(format_args!("{subject} is nobody in particular")));
    }
    if call.caller().name().same_as(&subject)
        && let Some(info) = callers_own_info(call)
    {
        return call.xml(&info);
    }
    call.xml(&SubjectInfo { people: vec![Person::known_only_as(subject)], groups: Vec::new() })
}

/// Metacat asks whether an object's rights holder is a group, and fails the caller's request if we
/// cannot say. We know of no groups or accounts, so nothing matches.
pub async fn list_subjects(call: &ApiCall) -> Answer {
    match call.params.optional::<String>("query")? {
        Some(query) if !query.is_empty() => call.xml(&SubjectInfo::default()),
        _ => not_implemented(call).await,
    }
}

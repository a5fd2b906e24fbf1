//! These handlers describe and find people and groups.
//!
//! Metacat asks without its user's token, so anyone is shown anyone's links and groups. Only e-mail
//! addresses are private.

use super::call::{Answer, ApiCall};
use crate::http::browsers::is_from_a_page;
use crate::rules::identity::accounts::no_account;
use crate::rules::identity::directory::without_repeats;
use crate::rules::identity::node_subjects::NodeSubjects;
use crate::store::{self, MembersShown, SubjectQuery, View};
use crate::trust::Credential;
use crate::types::{ApiError, ErrorKind, Person, Subject, SubjectInfo};

const DEFAULT_PAGE_SIZE: usize = 100;
const MAX_PAGE_SIZE: usize = 1000;

/// Runs a query about subjects, off the async threads.
async fn look_up<T: Send + 'static>(
    call: &ApiCall,
    query: impl FnOnce(&View<'_>, &NodeSubjects<'_>) -> store::Result<T> + Send + 'static,
) -> Result<T, ApiError> {
    let federation = call.federation();
    Ok(call.store().read(move |view| query(view, &federation.node_subjects())).await?)
}

/// Sends a document about `asked`, or without that a listing. An admin sees every e-mail address in it.
/// A person who asks about itself sees its own, and anyone else sees none.
fn send(call: &ApiCall, mut info: SubjectInfo, asked: Option<&Subject>) -> Answer {
    let caller = call.caller();
    let asks_about_itself = asked.is_some_and(|asked| caller.has_primary_subject(asked));
    for person in &mut info.people {
        let may_see_emails = caller.is_admin || (asks_about_itself && caller.is(&person.subject));
        if !may_see_emails {
            person.emails.clear();
        }
    }
    call.xml(&info)
}

/// Adds what is stored to what a certificate says, so that each person and group is there once.
fn merged(mut info: SubjectInfo, stored: SubjectInfo) -> SubjectInfo {
    for person in stored.people {
        let Some(known) = info.people.iter_mut().find(|it| it.subject.same_as(&person.subject))
        else {
            info.people.push(person);
            continue;
        };
        known.member_of = without_repeats(&[known.member_of.clone(), person.member_of].concat());
        known.equivalents =
            without_repeats(&[known.equivalents.clone(), person.equivalents].concat());
        known.verified |= person.verified;
    }
    for group in stored.groups {
        if !info.groups.iter().any(|known| known.subject.same_as(&group.subject)) {
            info.groups.push(group);
        }
    }
    info
}

/// All that gives the caller its rights: what its credential says, and what is stored.
async fn callers_own_info(
    call: &ApiCall,
    credential: &Credential,
) -> Result<SubjectInfo, ApiError> {
    let mut names = vec![credential.subject.clone()];
    names.extend(call.credential_holder().particular_names());
    let stored = look_up(call, move |view, nodes| view.info_about_people(names, nodes)).await?;
    let mut info = merged(credential.info.clone(), stored);
    if !info.people.iter().any(|person| person.subject.same_as(&credential.subject)) {
        info.people.insert(0, Person::known_only_as(credential.subject.clone()));
    }
    Ok(info)
}

pub async fn echo_credentials(call: &ApiCall) -> Answer {
    let Some(credential) = &call.session.credential else {
        return Err(ErrorKind::InvalidToken.because("the call carries no certificate or token"));
    };
    send(call, callers_own_info(call, credential).await?, Some(&credential.subject))
}

pub async fn info(call: &ApiCall) -> Answer {
    let subject: Subject = call.id()?;
    let asked = subject.clone();
    let members =
        if is_from_a_page(&call.headers) { MembersShown::All } else { MembersShown::WithAccounts };
    let found = look_up(call, move |view, nodes| view.subject_info(&asked, members, nodes));
    if let Some(info) = found.await? {
        return send(call, info, Some(&subject));
    }
    // A caller without an account is still told what its own certificate says about it.
    match &call.session.credential {
        Some(own) if own.subject.same_as(&subject) && own.info != SubjectInfo::default() => {
            echo_credentials(call).await
        }
        _ => Err(no_account(&subject)),
    }
}

pub async fn link_requests(call: &ApiCall) -> Answer {
    let subject: Subject = call.id()?;
    let asked = subject.clone();
    let info = look_up(call, move |view, nodes| view.link_requests(&asked, nodes)).await?;
    send(call, info.ok_or_else(|| no_account(&subject))?, Some(&subject))
}

pub async fn list(call: &ApiCall) -> Answer {
    let params = &call.params;
    let status: Option<String> = params.optional("status")?;
    // The Java client sends a number below one for "unset".
    let count = match params.optional::<i64>("count")? {
        Some(count @ 1..) => count.min(MAX_PAGE_SIZE as i64) as usize,
        _ => DEFAULT_PAGE_SIZE,
    };
    let query = SubjectQuery {
        texts: params.subject_readings("query")?,
        searches_emails: call.caller().is_admin,
        verified: status.map(|status| status.eq_ignore_ascii_case("verified")),
        start: params.optional::<i32>("start")?.unwrap_or(0).max(0).unsigned_abs().into(),
        count,
    };
    let permit = call.api.limits.subject_searches.wait_for_one().await?;
    let info = look_up(call, move |view, nodes| {
        // The search holds the permit, because it goes on even if the caller hangs up.
        let _permit = permit;
        view.find_subjects(&query, nodes)
    });
    send(call, info.await?, None)
}

//! Turns what the provider says about a person into an account, and an account into a name to show.

use crate::model::identity::Account;
use crate::rules::identity::limits::{check_subject, storable_name};
use crate::rules::identity::node_subjects::NodeSubjects;
use crate::types::{ApiError, ErrorKind, NO_NAME, Person, Subject};

pub struct ProviderClaims {
    /// The configured prefix, and the claim `sub`.
    pub subject: String,
    pub given_name: Option<String>,
    pub family_name: Option<String>,
    pub name: Option<String>,
}

/// Refuses a subject that no sign-in may give, whatever the provider says. A node may list its operator's
/// ORCID iD among its subjects, but the name in a node's certificate is no person's.
pub fn check_may_sign_in(subject: &Subject, nodes: &NodeSubjects<'_>) -> Result<(), ApiError> {
    check_subject("the provider's sub", subject)?;
    if subject.is_distinguished_name() && nodes.contains(subject) {
        return Err(ErrorKind::NotAuthorized.because(format_args!("{subject} is a node's subject")));
    }
    Ok(())
}

impl ProviderClaims {
    pub fn has_a_name(&self) -> bool {
        self.given_name.is_some() || self.family_name.is_some() || self.name.is_some()
    }

    /// If the provider gives only a whole name, its first word is taken for the given name.
    pub fn into_person(self) -> Result<Person, ApiError> {
        let subject = self.subject.parse().map_err(|cause| {
            ErrorKind::InvalidRequest.because(format_args!("the provider's sub: {cause}"))
        })?;
        let mut given_name = self.given_name.as_deref().and_then(storable_name);
        let mut family_name = self.family_name.as_deref().and_then(storable_name);
        if given_name.is_none()
            && family_name.is_none()
            && let Some(whole) = self.name.as_deref().and_then(storable_name)
        {
            let (first, rest) = whole.split_once(' ').unwrap_or((&whole, ""));
            given_name = storable_name(first);
            family_name = storable_name(rest);
        }
        Ok(Person {
            given_names: Vec::from_iter(given_name),
            family_name,
            ..Person::known_only_as(subject)
        })
    }
}

/// The name for MetacatUI to show. Without one, that is the subject.
pub fn full_name(account: &Account, subject: &Subject) -> String {
    let names = account.given_names.iter().chain(&account.family_name).map(String::as_str);
    let names: Vec<&str> = names.filter(|name| *name != NO_NAME).collect();
    if names.is_empty() { subject.to_string() } else { names.join(" ") }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(given: Option<&str>, family: Option<&str>, whole: Option<&str>) -> (String, String) {
        let claims = ProviderClaims {
            subject: "http://orcid.org/1".into(),
            given_name: given.map(Into::into),
            family_name: family.map(Into::into),
            name: whole.map(Into::into),
        };
        let person = claims.into_person().unwrap();
        (person.given_names.join("|"), full_name(&Account::unverified(&person), &person.subject))
    }

    #[test]
    fn any_name_from_the_provider_becomes_one_that_an_account_can_hold() {
        assert_eq!(
            names(Some("Jo Ann"), Some("Roe"), Some("Dr Roe")),
            ("Jo Ann".into(), "Jo Ann Roe".into())
        );
        assert_eq!(
            names(None, None, Some(" Jo\tvan\u{1b} Roe")),
            ("Jo".into(), "Jo van Roe".into())
        );
        assert_eq!(names(Some("\n"), None, None), (String::new(), "http://orcid.org/1".into()));
        assert_eq!(names(Some(&"日".repeat(100)), None, None).0, "日".repeat(85));
    }
}

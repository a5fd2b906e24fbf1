//! The calls that make accounts, links and groups, with their documents written out by hand.

use quick_xml::escape::escape;

use super::*;

const NAMESPACE: &str = "xmlns:d='http://ns.dataone.org/service/types/v1'";

/// A subject in the default namespace for groups.
pub fn group_subject(name: &str) -> String {
    format!("CN={name},DC=dataone,DC=org")
}

/// Jo Roe, with an e-mail address. `more` are further elements.
pub fn person_document(subject: &str, more: &str) -> String {
    format!(
        "<d:person {NAMESPACE}><subject>{}</subject><givenName>Jo</givenName><familyName>Roe</familyName>\
         <email>private@example.org</email>{more}</d:person>",
        escape(subject)
    )
}

/// Without rights holders, as MetacatUI sends it. `more` are further elements.
pub fn group_document(subject: &str, members: &[&str], more: &str) -> String {
    let members: String =
        members.iter().map(|it| format!("<hasMember>{}</hasMember>", escape(*it))).collect();
    format!(
        "<d:group {NAMESPACE}><subject>{}</subject><groupName>Kelp lab</groupName>{members}{more}</d:group>",
        escape(subject)
    )
}

impl Client {
    pub fn register(&self, subject: &str) -> Reply {
        self.send("POST", "/v2/accounts", &Form::new().file("person", person_document(subject, "")))
    }

    pub fn account(&self, subject: &str) -> Reply {
        self.get(&format!("/v1/accounts/{}", encode(subject)))
    }

    /// A call without a body, whose path ends in a subject.
    pub fn about(&self, verb: &str, path: &str, subject: &str) -> Reply {
        self.send(verb, &format!("/v2/accounts/{path}/{}", encode(subject)), &Form::new())
    }

    pub fn request_link(&self, subject: &str) -> Reply {
        self.send("POST", "/v2/accounts/pendingmap", &Form::new().field("subject", subject))
    }

    /// An admin's `mapIdentity`.
    pub fn link(&self, one: &str, other: &str) -> Reply {
        let form = Form::new().field("primarySubject", one).field("secondarySubject", other);
        self.send("POST", "/v2/accounts/map", &form)
    }

    pub fn send_group(&self, verb: &str, document: String) -> Reply {
        self.send(verb, "/v2/groups/", &Form::new().file("group", document))
    }

    pub fn create_group(&self, name: &str, members: &[&str]) -> Reply {
        self.send_group("POST", group_document(&group_subject(name), members, ""))
    }

    pub fn update_group(&self, name: &str, members: &[&str]) -> Reply {
        self.send_group("PUT", group_document(&group_subject(name), members, ""))
    }
}

//! DataONE documents, written out by hand.

use aws_lc_rs::digest;
use quick_xml::escape::escape;

use super::date;

const V1: &str = "http://ns.dataone.org/service/types/v1";
const V2: &str = "http://ns.dataone.org/service/types/v2.0";

/// Public, owned by `CN=owner`, and wanting no replicas until told otherwise.
#[derive(Clone)]
pub struct Object {
    pub pid: String,
    pub bytes: Vec<u8>,
    pub format: String,
    pub owner: String,
    pub readers: Vec<String>,
    /// Further `allow` elements.
    pub rules: String,
    pub policy: String,
    pub modified: String,
    pub authority: Option<String>,
    /// Further elements; their order does not matter to d1cn.
    pub more: String,
}

fn allow(subjects: &[impl AsRef<str>]) -> String {
    let rule = |subject: &str| {
        format!(
            "<allow><subject>{}</subject><permission>read</permission></allow>",
            escape(subject)
        )
    };
    subjects.iter().map(|subject| rule(subject.as_ref())).collect()
}

pub fn access_policy(readers: &[&str]) -> String {
    format!("<d:accessPolicy xmlns:d='{V1}'>{}</d:accessPolicy>", allow(readers))
}

pub fn node_document(name: &str, url: &str, more: &str) -> String {
    format!(
        "<d:node xmlns:d='{V2}' replicate='false' synchronize='false' type='mn' state='up'><identifier>urn:node:{name}</identifier>\
         <name>{name}</name><description>x</description><baseURL>{url}</baseURL>{more}<subject>CN=urn:node:{name}</subject>\
         <contactSubject>CN=owner</contactSubject></d:node>"
    )
}

impl Object {
    pub fn new(pid: &str) -> Self {
        Self {
            pid: pid.into(),
            bytes: format!("the bytes of {pid}").into_bytes(),
            format: "text/csv".into(),
            owner: "CN=owner".into(),
            readers: vec!["public".into()],
            rules: String::new(),
            policy: "<replicationPolicy replicationAllowed='false'/>".into(),
            modified: date(0),
            authority: None,
            more: String::new(),
        }
    }

    pub fn metadata(pid: &str) -> Self {
        Self { format: "eml://ecoinformatics.org/eml-2.1.1".into(), ..Self::new(pid) }
    }

    pub fn private(self) -> Self {
        Self { readers: Vec::new(), ..self }
    }

    /// `preferred` and `blocked` are letters, one for each node.
    pub fn policy(self, replicas: u32, preferred: &str, blocked: &str) -> Self {
        let list = |kind: &str, names: &str| {
            names
                .chars()
                .map(|it| format!("<{kind}MemberNode>urn:node:{it}</{kind}MemberNode>"))
                .collect::<String>()
        };
        let lists = list("preferred", preferred) + &list("blocked", blocked);
        Self {
            policy: format!(
                "<replicationPolicy replicationAllowed='true' numberReplicas='{replicas}'>{lists}</replicationPolicy>"
            ),
            ..self
        }
    }

    pub fn replicas(self, replicas: u32) -> Self {
        self.policy(replicas, "", "")
    }

    pub fn dated(self, modified: &str) -> Self {
        Self { modified: modified.into(), ..self }
    }

    /// The same object, modified now.
    pub fn again(&self) -> Self {
        self.clone().dated(&date(0))
    }

    pub fn from(self, authority: &str) -> Self {
        Self { authority: Some(authority.into()), ..self }
    }

    pub fn with(mut self, element: &str, value: &str) -> Self {
        self.more += &format!("<{element}>{}</{element}>", escape(value));
        self
    }

    pub fn checksum(&self) -> String {
        hex::encode(digest::digest(&digest::SHA256, &self.bytes))
    }

    pub fn xml(&self, node: &str) -> String {
        let Self { format, owner, policy, modified, more, .. } = self;
        let pid = escape(&self.pid);
        let size = self.bytes.len();
        let checksum = self.checksum();
        let access = allow(&self.readers) + &self.rules;
        let authority = self.authority.as_deref().unwrap_or(node);
        format!(
            "<d:systemMetadata xmlns:d='{V2}'><identifier>{pid}</identifier><formatId>{format}</formatId><size>{size}</size>\
             <checksum algorithm='SHA-256'>{checksum}</checksum><submitter>{owner}</submitter><rightsHolder>{owner}</rightsHolder>\
             <accessPolicy>{access}</accessPolicy>{policy}<dateUploaded>2020-01-01T00:00:00Z</dateUploaded>\
             <dateSysMetadataModified>{modified}</dateSysMetadataModified>\
             <authoritativeMemberNode>urn:node:{authority}</authoritativeMemberNode>{more}</d:systemMetadata>"
        )
    }
}

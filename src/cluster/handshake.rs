//! Two hosts exchange a [`Hello`] after the TLS handshake and before anything else. This module
//! sends it, and checks that the two hosts may be in one cluster.

use anyhow::{Context, ensure};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::model::rpc::Hello;

impl Hello {
    /// Sends this `Hello` and returns the peer's. Each is JSON, preceded by its length in two
    /// bytes.
    pub async fn exchange(
        &self,
        stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    ) -> anyhow::Result<Self> {
        let own = serde_json::to_vec(self)?;
        stream.write_u16(own.len().try_into()?).await?;
        stream.write_all(&own).await?;
        stream.flush().await?;
        let mut theirs = vec![0; stream.read_u16().await?.into()];
        stream.read_exact(&mut theirs).await?;
        serde_json::from_slice(&theirs).context("the peer is not a d1cn host")
    }

    /// Fails, in words for an operator, if the two hosts must not link.
    pub fn check(&self, theirs: &Self) -> anyhow::Result<()> {
        let host = &theirs.host;
        let own = self.wire_version;
        let other = theirs.wire_version;
        ensure!(
            own == other,
            "{host} speaks wire version {other} and this host {own}: run the same release on both"
        );
        for (one, other) in [(self, theirs), (theirs, self)] {
            ensure!(
                one.newest_version >= other.cluster_version,
                "the cluster is at version {}, and {} supports only {}: upgrade it, or unset its cluster.max_version",
                other.cluster_version,
                one.host,
                one.newest_version
            );
        }
        ensure!(
            self.cluster.zip(theirs.cluster).is_none_or(|(own, other)| own == other),
            "{host} belongs to another cluster: to make one of the two join the other, empty its data folder"
        );
        ensure!(
            self.node == theirs.node,
            "{host} has node.id {} and this host {}",
            theirs.node,
            self.node
        );
        ensure!(
            self.host != *host && self.id != theirs.id,
            "{host} has this host's name or a copy of its data folder"
        );
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::rpc::Past;
    use crate::model::version::ClusterVersion;
    use crate::types::NodeId;
    use std::collections::BTreeSet;

    #[test]
    fn a_mismatch_is_refused_by_name() {
        let hello = |name: &str, id| Hello {
            wire_version: 1,
            host: name.parse().unwrap(),
            id,
            cluster: Some(7),
            address: None,
            is_restored: false,
            listed: BTreeSet::new(),
            node: NodeId::default_cn(),
            run: 0,
            newest_version: ClusterVersion(3),
            cluster_version: ClusterVersion(2),
            fault: None,
            is_refilling: false,
            time: None,
            past: Past::default(),
        };
        let own = hello("a", 1);
        let peer = hello("b", 2);
        assert!(
            own.check(&peer).is_ok() && own.check(&Hello { cluster: None, ..peer.clone() }).is_ok()
        );
        for (theirs, expected) in [
            (Hello { wire_version: 2, ..peer.clone() }, "wire version 2"),
            (Hello { newest_version: ClusterVersion(1), ..peer.clone() }, "b supports only 1"),
            (Hello { cluster_version: ClusterVersion(4), ..peer.clone() }, "a supports only 3"),
            (Hello { cluster: Some(8), ..peer.clone() }, "another cluster"),
            (Hello { node: "urn:node:X".parse().unwrap(), ..peer.clone() }, "node.id"),
            (Hello { id: 1, ..peer.clone() }, "copy of its data folder"),
        ] {
            assert!(own.check(&theirs).unwrap_err().to_string().contains(expected));
        }
    }
}

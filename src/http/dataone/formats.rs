//! The formats and checksum algorithms that we know.

use super::call::{Answer, Call};
use super::nodes::catch_up_briefly;
use crate::types::ErrorKind::NotFound;
use crate::types::{AlgorithmList, FormatId, FormatList};

pub async fn list(call: &Call) -> Answer {
    catch_up_briefly(call).await?;
    call.xml(&FormatList(call.store().cached().registry.formats.values().cloned().collect()))
}

pub async fn get(call: &Call) -> Answer {
    catch_up_briefly(call).await?;
    let (id, registry): (FormatId, _) = (call.id()?, call.store().cached().registry);
    call.xml(
        registry
            .formats
            .get(&id)
            .ok_or_else(|| NotFound.because(format_args!("no format has the identifier {id}")))?,
    )
}

pub async fn algorithms(call: &Call) -> Answer {
    call.xml(&AlgorithmList)
}

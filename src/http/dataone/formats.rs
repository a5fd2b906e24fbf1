//! These handlers list the object formats and the checksum algorithms that we know.

use super::call::{Answer, ApiCall};
use super::nodes::catch_up_briefly;
use crate::types::ErrorKind::NotFound;
use crate::types::{AlgorithmList, FormatId, FormatList};

pub async fn list(call: &ApiCall) -> Answer {
    catch_up_briefly(call).await?;
    call.xml(&FormatList(call.store().cached().registry.formats.values().cloned().collect()))
}

pub async fn get(call: &ApiCall) -> Answer {
    catch_up_briefly(call).await?;
    let id: FormatId = call.id()?;
    let registry = call.store().cached().registry;
    match registry.formats.get(&id) {
        Some(format) => call.xml(format),
        None => Err(NotFound.because(format_args!("no format has the identifier {id}"))),
    }
}

pub async fn algorithms(call: &ApiCall) -> Answer {
    call.xml(&AlgorithmList)
}

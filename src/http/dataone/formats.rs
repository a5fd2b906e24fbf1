//! These handlers list and add object formats, and list the checksum algorithms that we know.

use super::call::{Answer, ApiCall};
use super::nodes::catch_up_briefly;
use crate::model::command::{Command, Op};
use crate::types::ErrorKind::{InvalidRequest, NotFound};
use crate::types::{AlgorithmList, Format, FormatId, FormatList};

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

/// Adds a format, or replaces the one with its identifier.
pub async fn add(call: &ApiCall) -> Answer {
    call.caller().require_admin()?;
    let (format, version) = call.params.document_with_version::<Format>("format")?;
    let id = format.id.clone();
    if !call.id::<FormatId>().is_ok_and(|in_path| in_path == id) {
        return Err(InvalidRequest.because(format_args!("the document is that of {id}")));
    }
    let format = call.store().cached().registry.completed_format(format, version);
    call.api.cluster.commit(Command::new(Op::Formats(vec![format]))).await?;
    tracing::info!(format = %id, by = %call.caller().name(), "a format was added");
    call.xml(&id)
}

pub async fn algorithms(call: &ApiCall) -> Answer {
    call.xml(&AlgorithmList)
}

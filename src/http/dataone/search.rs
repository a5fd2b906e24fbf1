//! These handlers query the search index. They take Solr's parameters, and most answer in Solr's formats.

use hyper::header;

use super::call::{Answer, ApiCall};
use super::submissions::system_metadata;
use crate::http::Response;
use crate::http::params::Params;
use crate::http::respond::set_header;
use crate::search::echo_fields;
use crate::search::solr::{ENGINE, EngineDescription, EngineList, SolrReply, SolrRequest};
use crate::store::blocking;
use crate::types::ErrorKind::{
    self, InvalidRequest, NotFound, UnsupportedMetadataType, UnsupportedType,
};
use crate::types::{ApiError, ObjectInfo, ObjectList, Timestamp, excerpt, url};

pub async fn engines(call: &ApiCall) -> Answer {
    call.xml(&EngineList)
}

/// Fails with `error_kind`, which differs from method to method, unless `name` is our query engine.
fn check_engine(name: &str, error_kind: ErrorKind) -> Result<(), ApiError> {
    if name == ENGINE {
        return Ok(());
    }
    let name = excerpt(name, 40);
    Err(error_kind.because(format_args!("the only query engine is {ENGINE}, not \"{name}\"")))
}

/// The parameters of a search: first those in the path, and then those in the query or the body.
///
/// DataONE puts the parameters in the path, after the engine. Solr's own clients put `select` there.
fn parameters(
    call: &ApiCall,
    unknown_engine: ErrorKind,
) -> Result<Vec<(String, String)>, ApiError> {
    let (engine, mut rest) = call.tail.split_once('/').unwrap_or((&call.tail, ""));
    check_engine(engine, unknown_engine)?;
    if let Some(after_select) = rest.strip_prefix("select")
        && (after_select.is_empty() || after_select.starts_with(['/', '%']))
    {
        rest = after_select;
    }
    // `%3F` is an encoded question mark.
    let rest = rest.trim_start_matches('/').trim_start_matches("%3F");
    let mut pairs = if rest.contains('=') || rest.is_empty() {
        Params::from_query(Some(rest)).as_form()?
    } else {
        decode_then_split(rest)?
    };
    pairs.extend(call.params.as_form()?);
    Ok(pairs)
}

/// Parses a list of parameters that was percent-encoded as a whole, including its `=` and `&`.
fn decode_then_split(encoded: &str) -> Result<Vec<(String, String)>, ApiError> {
    let text =
        url::decode(&encoded.replace('+', " ")).map_err(|cause| InvalidRequest.because(cause))?;
    let mut pairs = Vec::new();
    for field in text.split('&') {
        let Some((name, value)) = field.split_once('=') else {
            return Err(InvalidRequest.because(format_args!(
                "\"{}\" is not a list of parameters, such as q=…&rows=…",
                excerpt(&text, 40)
            )));
        };
        pairs.push((name.to_owned(), value.to_owned()));
    }
    Ok(pairs)
}

/// Parses the parameters, lets `adapt` change the request, and searches with the caller's rights.
async fn run_search(
    call: &ApiCall,
    pairs: Vec<(String, String)>,
    adapt: fn(SolrRequest) -> SolrRequest,
) -> Result<SolrReply, ApiError> {
    let permit = call.api.limits.searches.take(1)?;
    let base_url = call.federation().cn.base_url.clone();
    // Parsing a long query can take a moment. The permit goes with that work, which goes on even if
    // the caller hangs up.
    let (request, permit) =
        blocking(move || Ok((SolrRequest::new(pairs, Timestamp::now(), &base_url), permit)))
            .await?;
    call.api.search.search(adapt(request?), call.caller().clone(), permit).await
}

async fn answer_query(call: &ApiCall, pairs: Vec<(String, String)>) -> Answer {
    let reply = run_search(call, pairs, std::convert::identity).await?;
    solr_response(reply).await
}

fn marked_stale_if(mut response: Response, is_partial: bool) -> Response {
    if is_partial {
        set_header(&mut response, "DataONE-Stale", true);
    }
    response
}

async fn solr_response(reply: SolrReply) -> Answer {
    let is_partial = reply.is_partial;
    let (media_type, body) = blocking(move || Ok(reply.body())).await?;
    let mut response = Response::new(body.into());
    set_header(&mut response, header::CONTENT_TYPE, media_type);
    set_header(&mut response, header::X_CONTENT_TYPE_OPTIONS, "nosniff");
    Ok(marked_stale_if(response, is_partial))
}

pub async fn description(call: &ApiCall) -> Answer {
    let pairs = call.params.as_form()?;
    if pairs.is_empty() {
        return call.xml(&EngineDescription);
    }
    // With parameters, the same path is a query.
    answer_query(call, pairs).await
}

pub async fn query(call: &ApiCall) -> Answer {
    answer_query(call, parameters(call, NotFound)?).await
}

/// Like `query`, but answers with DataONE's list of objects.
pub async fn search(call: &ApiCall) -> Answer {
    let pairs = parameters(call, InvalidRequest)?;
    let reply = run_search(call, pairs, SolrRequest::without_fields).await?;
    let SolrReply { total, start, rows, is_partial, .. } = reply;
    let objects = call.store().read(move |view| {
        rows.iter().map(|row| Ok(ObjectInfo::from(&view.record_at(*row)?.meta))).collect()
    });
    let list =
        ObjectList { start: start as u64, total, objects: objects.await?, unreadable: Vec::new() };
    Ok(marked_stale_if(call.xml(&list)?, is_partial))
}

/// Shows the fields under which a document would be indexed, and stores nothing.
pub async fn echo(call: &ApiCall) -> Answer {
    check_engine(&call.params.required::<String>("queryEngine")?, UnsupportedType)?;
    let federation = call.federation();
    let meta = system_metadata(call)?;
    let format_type = federation.format_type(&meta.format);
    let bytes = call.params.required_bytes("object")?.clone();
    let pairs = match call.params.optional("wt")? {
        Some(format) => vec![("wt".into(), format)],
        None => Vec::new(),
    };
    let request = SolrRequest::new(pairs, federation.now, &federation.cn.base_url)?;
    let permit = call.api.limits.searches.take(1)?;
    let (echo, _permit) =
        blocking(move || Ok((echo_fields(meta, format_type, &bytes), permit))).await?;
    let echo = echo.map_err(|flaw| {
        UnsupportedMetadataType.because(format_args!("object: {}", excerpt(&flaw, 300)))
    })?;
    solr_response(SolrReply::of_echo(echo, request)).await
}

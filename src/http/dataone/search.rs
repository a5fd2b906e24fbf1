//! Searching, in Solr's terms.

use hyper::header;

use super::call::{Answer, Call};
use super::submissions::system_metadata;
use crate::http::Response;
use crate::http::params::Params;
use crate::http::respond::set_header;
use crate::model::record::Record;
use crate::search::echo_fields;
use crate::search::solr::{ENGINE, EngineDescription, EngineList, Reply, Request};
use crate::store::blocking;
use crate::types::ErrorKind::{
    self, InvalidRequest, NotFound, UnsupportedMetadataType, UnsupportedType,
};
use crate::types::{ApiError, ObjectInfo, ObjectList, Timestamp, excerpt, url};

pub async fn engines(call: &Call) -> Answer {
    call.xml(&EngineList)
}

fn check_engine(name: &str, refusal: ErrorKind) -> Result<(), ApiError> {
    let unknown = || {
        refusal.because(format_args!(
            "the only query engine is {ENGINE}, not \"{}\"",
            excerpt(name, 40)
        ))
    };
    (name == ENGINE).then_some(()).ok_or_else(unknown)
}

/// DataONE puts the parameters in the path, after the engine; Solr's own clients put `select` there.
fn parameters(call: &Call, refusal: ErrorKind) -> Result<Vec<(String, String)>, ApiError> {
    let (engine, rest) = call.tail.split_once('/').unwrap_or((&call.tail, ""));
    check_engine(engine, refusal)?;
    let rest = rest
        .strip_prefix("select")
        .filter(|it| it.is_empty() || it.starts_with(['/', '%']))
        .unwrap_or(rest);
    let rest = rest.trim_start_matches('/').trim_start_matches("%3F");
    let mut pairs = if rest.contains('=') || rest.is_empty() {
        Params::from_query(Some(rest)).as_form()?
    } else {
        // Encoded as a whole, `=` and `&` too.
        let text =
            url::decode(&rest.replace('+', " ")).map_err(|cause| InvalidRequest.because(cause))?;
        let pair = |pair: &str| {
            pair.split_once('=').map(|(name, value)| (name.to_owned(), value.to_owned()))
        };
        let no_parameters = || {
            InvalidRequest.because(format_args!(
                "\"{}\" is not a list of parameters, such as q=…&rows=…",
                excerpt(&text, 40)
            ))
        };
        text.split('&').map(pair).collect::<Option<_>>().ok_or_else(no_parameters)?
    };
    pairs.extend(call.params.as_form()?);
    Ok(pairs)
}

async fn find(
    call: &Call,
    pairs: Vec<(String, String)>,
    adapt: fn(Request) -> Request,
) -> Result<Reply, ApiError> {
    let place = call.api.limits.searches.take(1)?;
    // Patterns are compiled here, which can take a moment.
    let (request, place) =
        blocking(move || Ok((Request::new(pairs, Timestamp::now()), place))).await?;
    call.api.search.search(adapt(request?), call.caller().clone(), place).await
}

fn marked(mut response: Response, is_partial: bool) -> Answer {
    if is_partial {
        set_header(&mut response, "DataONE-Stale", true);
    }
    Ok(response)
}

async fn in_solr_shape(reply: Reply) -> Answer {
    let is_partial = reply.is_partial;
    let (media_type, body) = blocking(move || Ok(reply.body())).await?;
    let mut response = Response::new(body.into());
    set_header(&mut response, header::CONTENT_TYPE, media_type);
    set_header(&mut response, header::X_CONTENT_TYPE_OPTIONS, "nosniff");
    marked(response, is_partial)
}

pub async fn description(call: &Call) -> Answer {
    // The same path with parameters is a query.
    if call.params.as_form()?.is_empty() {
        call.xml(&EngineDescription)
    } else {
        in_solr_shape(find(call, call.params.as_form()?, |it| it).await?).await
    }
}

pub async fn query(call: &Call) -> Answer {
    in_solr_shape(find(call, parameters(call, NotFound)?, |it| it).await?).await
}

pub async fn search(call: &Call) -> Answer {
    let reply = find(call, parameters(call, InvalidRequest)?, Request::without_fields).await?;
    let Reply { total, start, rows, is_partial, .. } = reply;
    let objects = call.store().read(move |view| {
        rows.iter().map(|row| Ok(ObjectInfo::from(&view.record_at(*row)?.meta))).collect()
    });
    let list =
        ObjectList { start: start as u64, total, objects: objects.await?, unreadable: Vec::new() };
    marked(call.xml(&list)?, is_partial)
}

pub async fn echo(call: &Call) -> Answer {
    check_engine(&call.params.required::<String>("queryEngine")?, UnsupportedType)?;
    let (federation, meta) = (call.federation(), system_metadata(call)?);
    let record = Record {
        format_type: federation.format_type(&meta.format),
        ..Record::new(meta, federation.now)
    };
    let bytes = call.params.required_bytes("object")?.clone();
    let (request, place) = (
        Request::new(
            Vec::from_iter(call.params.optional("wt")?.map(|wt| ("wt".into(), wt))),
            federation.now,
        )?,
        call.api.limits.searches.take(1)?,
    );
    let (entries, _place) = blocking(move || Ok((echo_fields(&record, &bytes), place))).await?;
    let entries = entries.map_err(|flaw| {
        UnsupportedMetadataType.because(format_args!("object: {}", excerpt(&flaw, 300)))
    })?;
    in_solr_shape(Reply::of_objects(entries, request)).await
}

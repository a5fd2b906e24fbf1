//! These handlers show an object as HTML.

use hyper::header;

use super::call::{Answer, ApiCall};
use crate::http::Response;
use crate::http::respond::set_header;
use crate::search::view::{CONTENT_SECURITY_POLICY, Theme, ThemeList, render, request_for_related};
use crate::store::blocking;
use crate::types::{ErrorKind, Permission};

pub async fn list(call: &ApiCall) -> Answer {
    call.xml(&ThemeList)
}

pub async fn view(call: &ApiCall) -> Answer {
    let Some((theme, id)) = call.tail.split_once('/') else {
        return Err(ErrorKind::InvalidRequest.because("the path must be views/THEME/IDENTIFIER"));
    };
    // DataONE's specification has an unknown theme fall back to the default one.
    let theme = theme.parse().unwrap_or(Theme::Default);
    let record = call.find(ApiCall::id_in(id)?, call.version).await?;
    call.caller().require(Permission::Read, &record, &call.store().cached().registry)?;

    let base_url = call.federation().cn.base_url.clone();
    let searches = &call.api.limits.searches;
    let request = request_for_related(&record, &base_url)?;
    // The object's own fields are still worth showing if the index cannot answer.
    let related =
        call.api.search.search(request, call.caller().clone(), searches.take(1)?).await.ok();
    let permit = searches.take(1)?;
    let store = call.store().clone();
    let html = blocking(move || {
        let _permit = permit;
        Ok(render(&store, &record, related.as_ref(), theme, &base_url))
    });

    let mut response = Response::new(html.await??.into());
    set_header(&mut response, header::CONTENT_TYPE, "text/html; charset=UTF-8");
    set_header(&mut response, header::CONTENT_SECURITY_POLICY, CONTENT_SECURITY_POLICY);
    set_header(&mut response, header::X_CONTENT_TYPE_OPTIONS, "nosniff");
    Ok(response)
}

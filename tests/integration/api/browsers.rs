//! What a web page may do, by its origin.

use crate::support::*;

const SITE: &str = "https://site.localhost:8000";

fn cors(reply: &Reply) -> (Option<&str>, Option<&str>) {
    assert_eq!(reply.header("Vary"), Some("Origin"));
    (reply.header("Access-Control-Allow-Origin"), reply.header("Access-Control-Allow-Credentials"))
}

fn preflight(page: &Client, method: &str, path: &str) -> Reply {
    page.with_header("Access-Control-Request-Method", method)
        .send("OPTIONS", path, &Form::new())
        .ok()
}

#[test]
fn credentials_and_writes_are_answered_for_exactly_the_configured_origins() {
    let cn = Federation::start(&format!("http.allowed_origins = ['{SITE}/']"));
    let site = cn.public().with_header("Origin", SITE);
    let write = preflight(&site, "PUT", "/v2/archive/p");
    assert!(write.header("Access-Control-Allow-Methods").unwrap().contains("PUT"));
    assert!(write.header("Access-Control-Allow-Headers").unwrap().contains("Authorization"));
    for reply in [write, site.get("/v2/meta/none"), site.send("POST", "/v2/reserve", &Form::new())]
    {
        assert_eq!(cors(&reply), (Some(SITE), Some("true")));
    }

    let longer = format!("{SITE}0");
    let others = [&longer, "http://site.localhost:8000", "https://a.site.localhost:8000", "null"];
    for origin in others {
        let page = cn.public().with_header("Origin", origin);
        for read in [page.get("/v2/meta/none"), preflight(&page, "POST", "/v2/query/solr/")] {
            assert_eq!(cors(&read), (Some("*"), None), "{origin}");
        }
        for write in
            [preflight(&page, "POST", "/v2/reserve"), preflight(&page, "PUT", "/v2/archive/p")]
        {
            assert_eq!(cors(&write), (None, None), "{origin}");
        }
    }
    assert_eq!(cors(&cn.public().get("/v2/node")), (None, None));
}

#[test]
fn no_page_is_identified_by_the_browsers_certificate() {
    let cn = Federation::start(&format!("http.allowed_origins = ['{SITE}']"));
    let a = cn.node("A", &[]);
    a.publish(&Object::new("private").private());
    let browser = cn.caller("owner");
    until_equal(|| browser.get("/v2/meta/private").status, 200);
    let fetching = |kind| {
        browser.with_header("Sec-Fetch-Site", "cross-site").with_header("Sec-Fetch-Dest", kind)
    };
    fetching("document").get("/v2/meta/private").ok();

    for page in [
        browser.with_header("Origin", SITE),
        browser.with_header("Origin", "https://localhost:1"),
        fetching("script"),
        fetching("iframe"),
    ] {
        assert_eq!(page.get("/v2/meta/private").error(), "401 NotAuthorized");
        assert_eq!(page.found("*:*"), "");
        let refusal = page.send("POST", "/v2/reserve", &Form::new().field("pid", "p"));
        assert!(refusal.error() == "401 NotAuthorized" && refusal.text().contains("Origin header"));
    }
}

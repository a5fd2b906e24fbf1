//! The landing page of an object, and the fragment that MetacatUI embeds.

use crate::support::*;

#[test]
fn a_view_shows_the_documents_fields_and_the_related_objects_that_the_caller_may_read() {
    let cn = Federation::start("");
    let a = cn.node("A", &[]);
    for object in [
        Object::of_fixture("kelp", "eml.xml").with("seriesId", "kelps"),
        Object::new("reef/é").with("fileName", "reef.csv"),
        Object::new("bay+1").private(),
        Object::resource_map("map", fixture("package.rdf")),
    ] {
        a.publish(&object);
    }
    cn.wait_until_indexed(4);
    let public = cn.public();
    assert_eq!(public.get("/v2/views").ok().all("option"), ["default", "metacatui"]);

    let fragment = public.get("/v2/views/metacatui/kelp").ok();
    assert_eq!(fragment.header("Content-Type"), Some("text/html; charset=UTF-8"));
    assert_eq!(fragment.all("@id"), ["Metadata"]);
    assert_eq!(fragment.all("@data-id"), ["reef/é"]);
    assert_eq!(fragment.all("@data-value"), ["66.5", "65.25", "-22.0", "-24.125"]);
    assert!(fragment.all("div").contains(&"Monthly dives. Two reefs.".into()));
    let for_owner = cn.caller("owner").get("/v2/views/metacatui/kelps").ok();
    assert_eq!(for_owner.all("@data-id"), ["reef/é", "bay+1"]);

    for path in ["default/reef%2F%C3%A9", "unknown/reef/%C3%A9"] {
        let page = public.get(&format!("/v2/views/{path}")).ok();
        assert!(
            page.text().starts_with("<!DOCTYPE html>") && page.text().contains("<h1>reef.csv</h1>")
        );
        assert!(page.text().contains(&format!("href=\"{}/v2/views/default/kelp\"", cn.url())));
        let policy = page.header("Content-Security-Policy").unwrap();
        assert!(policy.starts_with("sandbox") && policy.contains("default-src 'none'"));
        assert!(!policy.contains("allow-scripts") && !policy.contains("allow-same-origin"));
    }
    let refusal = |path| {
        let reply = public.get(&format!("/v2/views/{path}"));
        format!("{} {} {}", reply.error(), reply.first("@detailCode"), reply.first("@identifier"))
    };
    assert_eq!(refusal("default/bay%2B1"), "401 NotAuthorized 2852 bay+1");
    assert_eq!(refusal("default/none"), "404 NotFound 2855 none");
    assert_eq!(refusal("default"), "400 InvalidRequest 2853 ");
}

#[test]
fn all_that_comes_from_a_document_stays_text_and_links_go_only_to_the_web() {
    let cn = Federation::start("index.paused = true");
    let a = cn.node("A", &[]);
    let markup = "\"'><script>alert(1)</script><img/src=x>";
    let escaped = quick_xml::escape::escape(markup);
    let links = ["javascript:alert(1)", "data:text/html,x", "https://localhost/a\"onclick=\"b"];
    let links = links.map(|link| format!("<onlink>{link}</onlink>")).concat();
    let citation = format!("<title>{escaped}</title><origin>{escaped}</origin>{links}");
    let document = format!(
        "<metadata><idinfo><citation><citeinfo>{citation}</citeinfo></citation></idinfo></metadata>"
    );
    let object = Object { bytes: document.into(), ..Object::metadata(markup) };
    a.publish(&object.with("fileName", markup));
    let view = |theme| cn.public().get(&format!("/v2/views/{theme}/{}", encode(markup)));
    let fragment = until(|| view("metacatui"), |reply| reply.text().contains("Creators"));

    assert_eq!(fragment.all("div").iter().filter(|text| *text == markup).count(), 4);
    assert_eq!(fragment.all("@href"), ["https://localhost/a%22onclick=%22b"]);
    assert!(fragment.all("li").contains(&"javascript:alert(1)".into()));
    for reply in [fragment, view("default")] {
        assert!(!reply.text().contains("<script") && !reply.text().contains("<img"), "{reply:?}");
    }
}

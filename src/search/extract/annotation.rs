//! Reads an Annotator document, which adds tags and a comment to the object that it names.

use serde_json::Value;

use super::extracted::Extracted;
use super::parse::read_json;
use super::utf8::{Chunks, Utf8Reader};
use crate::search::fields::Field;
use crate::types::Pid;

const MAX_TAGS: usize = 1000;
const MAX_TAG_LENGTH: usize = 2000;
const MAX_COMMENT_LENGTH: usize = 20_000;

fn cut(text: &str, limit: usize) -> &str {
    &text[..text.floor_char_boundary(limit)]
}

pub fn annotation(own_pid: &Pid, chunks: Chunks<'_>) -> Result<Extracted, String> {
    let json = read_json(Utf8Reader::new(chunks)?)?;
    let Some(target) = json["pid"].as_str().and_then(|pid| pid.parse::<Pid>().ok()) else {
        return Err("its \"pid\" names no object to annotate".into());
    };
    let tags = json["tags"].as_array().into_iter().flatten().filter_map(Value::as_str);
    let tags: Vec<&str> = tags.take(MAX_TAGS).map(|tag| cut(tag, MAX_TAG_LENGTH)).collect();
    let comment = cut(json["text"].as_str().unwrap_or_default(), MAX_COMMENT_LENGTH);

    let mut extracted = Extracted::default();
    extracted.fields.add_texts(Field::Annotates, [&target]);
    extracted.fields.add_texts(Field::Text, [format!("{comment} {}", tags.join(" "))]);
    if json["reject"] == true {
        return Ok(extracted);
    }
    let id = json["id"].as_str().unwrap_or(own_pid.as_str());
    extracted.relations.add(&target, Field::AnnotatedBy, cut(id, MAX_TAG_LENGTH));
    if !comment.is_empty() {
        extracted.relations.add(&target, Field::Comment, comment);
    }
    for tag in tags {
        extracted.relations.add(&target, Field::Annotation, tag);
    }
    Ok(extracted)
}

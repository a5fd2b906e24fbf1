//! The parameters of a search as the caller gave them, checked only for their names.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::str::FromStr;

use crate::search::fields::Field;
use crate::types::{ApiError, ErrorKind, excerpt, word_enum};

/// The supported parameters that may have several values.
const REPEATABLE: [&str; 6] =
    ["fq", "fl", "facet.field", "facet.query", "facet.range", "stats.field"];
/// The supported parameters that have one value.
const SINGLE: [&str; 14] = [
    "q",
    "q.op",
    "df",
    "archived",
    "start",
    "rows",
    "sort",
    "wt",
    "json.nl",
    "facet",
    "stats",
    "group",
    "group.field",
    "group.limit",
];
/// These have one value too, which `f.FIELD.` before the name overrides for one field.
const FACET_OPTIONS: [&str; 7] = [
    "facet.limit",
    "facet.mincount",
    "facet.missing",
    "facet.sort",
    "facet.range.start",
    "facet.range.end",
    "facet.range.gap",
];
/// `indent` changes nothing that a program reads, and `_` only defeats a browser's cache.
const IGNORED: [&str; 2] = ["indent", "_"];

word_enum!(Switch { True = "true", On = "on", Yes = "yes", False = "false", Off = "off", No = "no" });

/// The reply repeats these.
pub struct Parameters(pub BTreeMap<String, Vec<String>>);

pub fn invalid(name: &str, cause: impl Display) -> ApiError {
    ErrorKind::InvalidRequest.because(format_args!("{}: {cause}", excerpt(name, 60)))
}

/// The field that `text` names, in the value of `parameter`.
pub fn field_named(parameter: &str, text: &str) -> Result<Field, ApiError> {
    if text.trim_start().starts_with("{!") {
        return Err(invalid(parameter, "local parameters, as in {!…}, are not supported here"));
    }
    Field::named(text.trim()).map_err(|cause| invalid(parameter, cause))
}

/// As `field_named`, but a field that is not fit is refused with "… cannot be `purpose`".
pub fn field_fit_for(
    parameter: &str,
    text: &str,
    is_fit: fn(Field) -> bool,
    purpose: &str,
) -> Result<Field, ApiError> {
    let field = field_named(parameter, text)?;
    if !is_fit(field) {
        let name = excerpt(text.trim(), 40);
        return Err(invalid(parameter, format_args!("{name} cannot be {purpose}")));
    }
    Ok(field)
}

fn check_name(name: &str) -> Result<(), ApiError> {
    let per_field = name.strip_prefix("f.").and_then(|rest| rest.split_once('.'));
    if let Some((field, option)) = per_field
        && FACET_OPTIONS.contains(&option)
    {
        return field_named(name, field).map(drop);
    }
    let lists: [&[&str]; 4] = [&REPEATABLE, &SINGLE, &FACET_OPTIONS, &IGNORED];
    if lists.iter().any(|list| list.contains(&name)) {
        Ok(())
    } else {
        Err(invalid(name, "this parameter is not supported"))
    }
}

impl Parameters {
    pub fn new(pairs: Vec<(String, String)>) -> Result<Self, ApiError> {
        let mut parameters = BTreeMap::<String, Vec<String>>::new();
        for (name, value) in pairs {
            check_name(&name)?;
            let differs = |earlier: &Vec<String>| earlier.first() != Some(&value);
            if !REPEATABLE.contains(&name.as_str()) && parameters.get(&name).is_some_and(differs) {
                return Err(invalid(&name, "is given twice"));
            }
            parameters.entry(name).or_default().push(value);
        }
        Ok(Self(parameters))
    }

    /// The values of a parameter. An empty value counts as absent.
    pub fn all(&self, name: &str) -> impl Iterator<Item = &str> + use<'_> {
        self.0.get(name).into_iter().flatten().map(|it| it.trim_start()).filter(|it| !it.is_empty())
    }

    pub fn first(&self, name: &str) -> Option<&str> {
        self.all(name).next()
    }

    pub fn one<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Option<T>, ApiError> {
        let Some(text) = self.first(name) else { return Ok(None) };
        text.trim().parse().map(Some).map_err(|cause| invalid(name, cause))
    }

    pub fn switch(&self, name: &str) -> Result<Option<bool>, ApiError> {
        let is_on = |switch| matches!(switch, Switch::True | Switch::On | Switch::Yes);
        Ok(self.one(name)?.map(is_on))
    }

    /// The name of the parameter that sets a facet's `option` for one field.
    pub fn name_for(&self, field: &str, option: &str) -> String {
        let own = format!("f.{field}.{option}");
        if self.first(&own).is_some() { own } else { option.to_owned() }
    }
}

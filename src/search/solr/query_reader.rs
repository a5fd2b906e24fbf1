//! Parses the parameters whose value is a query.

use super::local_parameters::{self, Join};
use super::parameters::{Parameters, field_named, invalid};
use super::syntax::{self, Defaults, Query};
use crate::search::fields::Field;
use crate::types::{ApiError, word_enum};

word_enum!(Operator { Or = "OR", And = "AND" });

/// The query in one parameter.
pub struct ParsedQuery {
    /// The parameter's name, for errors.
    pub parameter: &'static str,
    pub query: Query,
    pub join: Option<Join>,
    /// The name under which a facet's count is returned.
    pub key: String,
}

/// Parses the queries of one request, which share a limit on their clauses.
pub struct QueryReader {
    defaults: Defaults,
    clauses: usize,
}

impl QueryReader {
    pub fn new(parameters: &Parameters) -> Result<Self, ApiError> {
        let field = match parameters.first("df") {
            Some(name) => field_named("df", name)?,
            None => Field::Text,
        };
        let needs_all = parameters.one("q.op")? == Some(Operator::And);
        Ok(Self { defaults: Defaults { field, needs_all }, clauses: 0 })
    }

    pub fn read(&mut self, parameter: &'static str, text: &str) -> Result<ParsedQuery, ApiError> {
        let refused = |cause| invalid(parameter, cause);
        let (local, rest) = local_parameters::split(text).map_err(refused)?;
        if local.key.is_some() && parameter != "facet.query" {
            return Err(invalid(parameter, "only facet.query takes a key"));
        }
        if local.join.is_some() {
            self.clauses += syntax::WEIGHT_OF_A_JOIN;
        }
        let query = syntax::parse(rest, self.defaults, &mut self.clauses).map_err(refused)?;
        let key = local.key.unwrap_or_else(|| text.to_owned());
        Ok(ParsedQuery { parameter, query, join: local.join, key })
    }

    pub fn read_all(
        &mut self,
        parameter: &'static str,
        parameters: &Parameters,
    ) -> Result<Vec<ParsedQuery>, ApiError> {
        parameters.all(parameter).map(|text| self.read(parameter, text)).collect()
    }
}

//! The time and the memory that one search may take.

use std::cell::Cell;
use std::time::{Duration, Instant};

use super::parameters::invalid;
use crate::search::fields::Field;
use crate::types::ApiError;

const MAX_DURATION: Duration = Duration::from_secs(60);
/// For the values of all the facets and joins of one request.
const MAX_VALUE_BYTES: usize = 128 << 20;

pub struct SearchAllowance {
    deadline: Instant,
    value_bytes: Cell<usize>,
}

impl SearchAllowance {
    pub fn from_now() -> Self {
        Self { deadline: Instant::now() + MAX_DURATION, value_bytes: Cell::new(0) }
    }

    pub fn check_time(&self) -> Result<(), ApiError> {
        if Instant::now() > self.deadline {
            let seconds = MAX_DURATION.as_secs();
            return Err(invalid(
                "q",
                format_args!("the search took over {seconds} s; ask for less"),
            ));
        }
        Ok(())
    }

    /// Counts values of `field` that are now held. `parameter` is blamed if they are too many.
    pub fn hold(&self, bytes: usize, field: Field, parameter: &str) -> Result<(), ApiError> {
        self.value_bytes.set(self.value_bytes.get() + bytes);
        if self.value_bytes.get() > MAX_VALUE_BYTES {
            let cause = format!("{field} has over 128 MiB of values here; narrow the query");
            return Err(invalid(parameter, cause));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_add_up_over_a_request_and_its_time_runs_out() {
        let mut allowance = SearchAllowance::from_now();
        assert!(allowance.check_time().is_ok());
        assert!(allowance.hold(MAX_VALUE_BYTES, Field::Id, "q").is_ok());
        let refusal = allowance.hold(1, Field::Origin, "facet.field").unwrap_err();
        assert!(refusal.description.starts_with("facet.field: origin has over"));
        allowance.deadline = Instant::now() - Duration::from_millis(1);
        assert!(allowance.check_time().is_err());
    }
}

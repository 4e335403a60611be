//! The path of a request, kept apart from the values in it so that the log can leave them out.

/// A route of the authority's API, with a value for each of its parameters.
///
/// A value can be a secret: a lease id, or a password that was typed in place of a user name. So
/// only the template is logged, and its `'static` type keeps the user's input out of the template.
#[derive(Clone, PartialEq)]
pub struct Route {
    template: &'static str,
    path: String,
}

impl Route {
    /// Fills each `{parameter}` segment of the template with the next of the values.
    pub fn new(template: &'static str, values: &[&str]) -> Self {
        debug_assert_eq!(template.matches('{').count(), values.len(), "{template}");
        let mut values = values.iter().copied();
        let mut segments = Vec::new();
        for segment in template.split('/') {
            let is_parameter = segment.starts_with('{');
            segments.push(if is_parameter { values.next().unwrap_or(segment) } else { segment });
        }
        Self { template, path: segments.join("/") }
    }

    pub(super) fn template(&self) -> &'static str {
        self.template
    }

    pub(super) fn segments(&self) -> impl Iterator<Item = &str> {
        self.path.split('/').skip(1)
    }

    /// A URL drops the segments `.` and `..` and some control characters. The path that is left
    /// could name much more than was meant, such as every lease instead of one folder.
    pub(super) fn survives_in_a_url(&self) -> bool {
        !self.path.contains(char::is_control)
            && !self.segments().any(|segment| matches!(segment, "." | ".."))
    }
}

impl From<&'static str> for Route {
    fn from(template: &'static str) -> Self {
        Self::new(template, &[])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_go_into_the_path_and_not_into_the_template() {
        let route = Route::new("/v1/{first}/of/{rest}", &["{rest}", "a/b"]);
        assert_eq!(Vec::from_iter(route.segments()), ["v1", "{rest}", "of", "a", "b"]);
        assert_eq!(route.template(), "/v1/{first}/of/{rest}");
    }

    #[test]
    fn a_path_that_a_url_would_shorten_is_detected() {
        let survives = |value| Route::new("/v1/{prefix}", &[value]).survives_in_a_url();
        assert_eq!(
            ["a..b", "", "a/..", ".", "a\tb"].map(survives),
            [true, true, false, false, false]
        );
    }
}

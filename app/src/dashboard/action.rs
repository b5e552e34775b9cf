//! An API call that a control makes, with an optional confirmation question.

use std::sync::Arc;

#[derive(Clone)]
pub struct Action {
    pub method: &'static str,
    pub path: String,
    /// The body, URL-encoded as a form.
    pub body: String,
    pub question: Option<Question>,
    pub after_success: Option<Arc<dyn Fn() + Send + Sync>>,
}

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Question {
    /// The dialog's title, which is also the label of its confirm button.
    pub title: String,
    pub consequence: String,
}

impl Action {
    pub fn new(method: &'static str, path: impl Into<String>) -> Self {
        Self { method, path: path.into(), body: String::new(), question: None, after_success: None }
    }

    pub fn field(mut self, key: &str, value: &str) -> Self {
        self.body = form_urlencoded::Serializer::new(self.body).append_pair(key, value).finish();
        self
    }

    pub fn ask(self, title: String, consequence: &str) -> Self {
        Self { question: Some(Question { title, consequence: consequence.to_owned() }), ..self }
    }

    pub fn then(self, next: impl Fn() + Send + Sync + 'static) -> Self {
        Self { after_success: Some(Arc::new(next)), ..self }
    }
}

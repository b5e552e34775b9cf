//! What the pipeline needs from the connection that a request arrived on.

use std::{rc::Rc, time::Duration};

use http::Response;

use crate::proxy::{client::Client, idle_timer::ActiveGuard};

/// Each client protocol fills this in for each request.
pub(in crate::proxy) struct RequestSource<'a> {
    pub client: &'a Rc<Client>,
    /// How many other requests the connection had in progress when this one began.
    pub other_requests: u32,
    /// Gives access to the task's timer, whose last activity is the end of the request head.
    pub active: ActiveGuard,
    pub interim: &'a dyn InterimSink,
    /// The time from the first byte of the head to its last.
    pub head_duration: Duration,
    /// The head had a `Content-Length`. hyper hides it if there is also a `Transfer-Encoding`.
    pub had_length: bool,
}

/// Passes 1xx responses, such as 103 Early Hints, on to the client.
pub(crate) trait InterimSink {
    /// Never waits. If the client is not keeping up, the response is dropped.
    fn send(&self, response: Response<()>);
}

//! What happens to one HTTP request, whichever protocol the client speaks.
//!
//! ```text
//! check and rewrite the head → early filters → route → route's filters → proxy action
//!                                                                            │
//!                               response ← filters, in reverse order ←───────┘
//! ```
//!
//! Any step before the response may end the request with a `LocalResponse`.
//!
//! | file | job |
//! |---|---|
//! | `handler` | runs the steps above; start reading here |
//! | `context` | `RequestContext`: what routing and filters see of a request |
//! | `filters/` | one filter in each file, and the list that orders them |
//! | `local_response` | a response that the balancer makes by itself |
//! | `proxy_action` | selects a server, and tries again until one responds |
//! | `attempt` | sends the request to one server |
//! | `retry` | decides whether to try again; no I/O |
//! | `blame` | decides whether a failure counts against the server; no I/O |
//! | `sign_in` | keeps a client that has signed in with NTLM on its own server connection |
//! | `request_body`, `response_body`, `tunnel` | carry the bytes that follow the heads |
//! | `source` | what the pipeline needs from the client's connection |
//! | `rate_limiter/` | the counts behind the rate limit filter |

mod attempt;
mod blame;
mod context;
mod filters;
mod handler;
mod local_response;
mod proxy_action;
mod rate_limiter;
mod request_body;
mod response_body;
mod retry;
mod sign_in;
mod source;
mod tunnel;

pub(super) use handler::Pipeline;
pub(super) use local_response::PLAIN_TEXT;
pub(super) use rate_limiter::RateLimiter;
pub use rate_limiter::client_prefix;
pub(super) use response_body::ResponseBody;
pub(super) use retry::MAX_CONNECT_TIMEOUTS;
pub(super) use source::{InterimSink, RequestSource};
pub(super) use tunnel::Tunnel;

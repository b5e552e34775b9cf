//! The reasons why a request head cannot be forwarded.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RequestError {
    BadHost,
    BadTarget,
    /// The headers give the body's length in more than one way, as in request smuggling.
    AmbiguousLength,
    UnknownCoding,
    Connect,
    /// An `OPTIONS` request with `Max-Forwards: 0`, which the proxy itself must answer.
    OptionsEndsHere,
    /// A `TRACE` request with `Max-Forwards: 0`.
    TraceEndsHere,
    /// `Via` shows that the request is going round between balancers.
    Loop,
}

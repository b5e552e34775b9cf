//! Filters: the optional steps of a request, such as a rate limit or a header edit.
//!
//! Each filter is one file that implements [`filter::Filter`]. A route compiles to the list of the
//! filters that its config turns on, so a filter costs nothing where it is not used.
//!
//! To add a filter, write its file, declare the module here, and add it to the list in `chain.rs`.

mod backend_header;
mod cache;
mod chain;
mod filter;
mod header_edits;
mod https_redirect;
mod rate_limit;
mod sticky_cookie;
mod strip_prefix;
mod via;

pub(super) use cache::FilterCache;

#[cfg(test)]
mod tests;

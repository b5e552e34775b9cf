//! The real binary, with real sockets, processes and databases. One test binary, since each links
//! the whole server.

#![cfg(test)]

mod access;
mod api;
mod cli;
mod dashboard;
mod forwarding;
mod health;
mod pool;
mod restart;
mod shutdown;
mod stubs;
mod support;

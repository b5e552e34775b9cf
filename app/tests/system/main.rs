//! The real binary, with real sockets, processes and databases. One test binary, since each links
//! the whole server.

#![cfg(test)]

mod access;
mod api;
mod cli;
mod crowds;
mod dashboard;
mod drills;
mod forwarding;
mod framing;
mod grpc;
mod health;
mod http2_clients;
mod http2_servers;
mod limits;
mod origin;
mod pool;
mod quotas;
mod restart;
mod retries;
mod routes;
mod settings;
mod shutdown;
mod sticky;
mod strategies;
mod streaming;
mod stubs;
mod support;
mod timeouts;
mod under_load;
mod upgrades;

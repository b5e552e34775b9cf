//! System tests: they run the real binary with real sockets, processes and databases. They are all
//! in one test binary, because each test binary links the whole server.

#![cfg(test)]

mod access;
mod api;
mod certificates;
mod cli;
mod commands;
mod compat;
mod containers;
mod dashboard;
mod drills;
mod fixtures;
mod forwarded_headers;
mod forwarding;
mod framing;
mod grpc;
mod handover;
mod health;
mod http2_clients;
mod http2_servers;
mod https;
mod https_servers;
mod input;
mod join;
mod large_input;
mod large_replies;
mod limits;
mod logs;
mod many_clients;
mod metrics;
mod nodes;
mod openapi;
mod pool;
mod pool_keys;
mod proxy_protocol;
mod quotas;
mod rate_limits;
mod registration_policy;
mod reload;
mod restart;
mod retries;
mod routes;
mod settings;
mod shutdown;
mod sticky;
mod storage;
mod strategies;
mod streaming;
mod stubs;
mod support;
mod tcp;
mod timeouts;
mod udp;
mod under_load;
mod upgrades;

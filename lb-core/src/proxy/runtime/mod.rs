//! Worker threads, listeners, accepting and admission.

pub(crate) mod accept;
pub(crate) mod acceptor;
pub(crate) mod admission;
pub(crate) mod handshake;
pub(crate) mod listener;
pub(crate) mod worker;
pub(crate) mod worker_loop;
pub(crate) mod worker_pool;

#[cfg(test)]
mod tests;

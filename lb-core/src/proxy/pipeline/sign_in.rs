//! Connection-bound authentication, such as NTLM and Negotiate.
//!
//! With these schemes a server signs in a connection, and not a request. So a client that uses one
//! gets server connections of its own, and its later requests to that pool go to the same server.

use std::{
    cell::{Cell, RefCell},
    collections::VecDeque,
    net::IpAddr,
    rc::Rc,
};

use super::context::RequestContext;
use crate::{
    metrics::Limit,
    model::PoolName,
    proxy::{client::Client, connector::Connector},
    upstream::{Backend, Pool},
};

/// A client connection needs one for each pool, and a trusted proxy one for each of its clients.
const MAX_SIGN_INS_PER_CONNECTION: usize = 64;

/// A client connection's sign-ins, oldest first.
type SignIns = RefCell<VecDeque<Rc<SignIn>>>;

/// One client's sign-in to one pool. It owns the server connections that its requests open, and it
/// lasts as long as the client's connection.
pub(super) struct SignIn {
    pool: PoolName,
    /// A trusted proxy may send the requests of several clients over one connection.
    client: IpAddr,
    /// The key of the server that answered last.
    server: Cell<Option<u64>>,
    connector: Rc<Connector>,
}

impl SignIn {
    /// The sign-in that the request begins or continues, if any.
    pub fn of(
        request: &RequestContext,
        pool: &Pool,
        connection: &Client,
        connector: &Rc<Connector>,
    ) -> Option<Rc<Self>> {
        let signs_in = request.head.signs_in_connection;
        if signs_in {
            connection.sign_ins.get_or_init(|| Box::new(SignIns::default()));
        }
        let mut sign_ins = connection.sign_ins.get()?.downcast_ref::<SignIns>()?.borrow_mut();
        let client = request.client.ip();
        let known = sign_ins.iter().find(|it| it.client == client && it.pool == *pool.name());
        if known.is_some() || !signs_in {
            return known.cloned();
        }
        if sign_ins.len() == MAX_SIGN_INS_PER_CONNECTION {
            Limit::SignIns.reached();
            sign_ins.pop_front();
        }
        let (pool, connector) = (pool.name().clone(), connector.clone());
        sign_ins.push_back(Rc::new(Self { pool, client, server: Cell::new(None), connector }));
        sign_ins.back().cloned()
    }

    pub fn server(&self) -> Option<u64> {
        self.server.get()
    }

    pub fn set_server(&self, server: &Backend) {
        self.server.set(Some(server.key()));
    }
}

impl Drop for SignIn {
    fn drop(&mut self) {
        if let Some(server) = self.server() {
            self.connector.close_orphaned(server);
        }
    }
}

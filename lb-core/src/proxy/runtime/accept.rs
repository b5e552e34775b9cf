//! A worker at its listeners: each connection that is admitted becomes a task.

use std::{
    future::poll_fn, io, net::SocketAddr, pin::pin, rc::Rc, sync::Arc, task::Poll, time::Duration,
};

use tokio::{
    net::TcpStream,
    task::{AbortHandle, JoinSet, spawn_local},
    time::sleep,
};

use super::{
    acceptor::Acceptor,
    admission::{Admission, Permit},
    handshake,
    listener::Entrance,
    worker::Worker,
};
use crate::{
    config::{Service, Transport},
    net::{error, socket::Socket},
    proxy::{
        downstream::{self, Client},
        error::ProxyError,
        l4,
    },
};

/// The pause after running out of file descriptors, which would otherwise make `accept` spin.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

impl Worker {
    pub(crate) fn attend_only(
        self: &Rc<Self>,
        wanted: Vec<Arc<Entrance>>,
        attended: &mut Vec<(Arc<Entrance>, AbortHandle)>,
        chores: &mut JoinSet<()>,
    ) {
        for (entrance, task) in
            attended.extract_if(.., |(old, _)| !wanted.iter().any(|it| Arc::ptr_eq(it, old)))
        {
            task.abort();
            if entrance.transport() == Transport::Tcp
                && let Ok(acceptor) =
                    entrance.socket.try_clone().and_then(|socket| Acceptor::new(socket.into()))
            {
                self.close(acceptor, Some(&entrance));
            }
        }
        for entrance in wanted {
            if !attended.iter().any(|(old, _)| Arc::ptr_eq(old, &entrance)) {
                let (worker, own) = (self.clone(), entrance.clone());
                let task = chores.spawn_local(async move {
                    // It fails only for lack of descriptors.
                    while worker.attend(&own).await.is_err() {
                        sleep(ACCEPT_PAUSE).await;
                    }
                });
                attended.push((entrance, task));
            }
        }
    }

    async fn attend(self: &Rc<Self>, entrance: &Arc<Entrance>) -> io::Result<()> {
        let socket = entrance.socket.try_clone()?;
        match &entrance.service {
            Service::Stream(stream) if stream.transport() == Transport::Udp => {
                l4::udp::listen(self.clone(), socket, stream.clone()).await?;
            }
            _ => self.accept(&Acceptor::new(socket.into())?, Some(entrance)).await,
        }
        Ok(())
    }

    /// Never returns.
    pub(crate) async fn accept(
        self: &Rc<Self>,
        acceptor: &Acceptor,
        entrance: Option<&Arc<Entrance>>,
    ) {
        loop {
            match acceptor.accept().await {
                Ok((stream, peer)) => self.take(stream, peer, entrance),
                Err(error) if error::is_local(&error) => {
                    self.connection_pool.close_idle();
                    sleep(ACCEPT_PAUSE).await;
                }
                // The client gave up before it was accepted.
                Err(_) => {}
            }
            // A burst is taken in one go, as far as that leaves the other workers their part of it.
            if self.shared.connection_limit.is_over_share(self.connections.len()) {
                tokio::task::yield_now().await;
            }
        }
    }

    /// Clients in the backlog believe that they are connected. Closing on them would reset them.
    pub(crate) fn close(self: &Rc<Self>, acceptor: Acceptor, entrance: Option<&Arc<Entrance>>) {
        acceptor.into_backlog().for_each(|(stream, peer)| self.take(stream, peer, entrance));
    }

    fn take(
        self: &Rc<Self>,
        stream: TcpStream,
        peer: SocketAddr,
        entrance: Option<&Arc<Entrance>>,
    ) {
        let is_plain = entrance.is_none() && !self.settings(|settings| settings.proxy_protocol);
        match self.shared.connection_limit.admit() {
            Some(Admission::Serve(place)) if is_plain => {
                let socket = Socket::new(stream, &self.write_batch);
                let client = Client::new(self.clone(), &socket, peer, None, false);
                self.spawn(place, || downstream::serve(client, socket));
            }
            Some(Admission::Serve(place)) => {
                let (worker, service) =
                    (self.clone(), entrance.map(|entrance| entrance.service.clone()));
                self.spawn(place, move || handshake::serve(worker, stream, peer, service));
            }
            Some(Admission::Reject(place)) => {
                let refusal = ProxyError::TooManyConnections;
                self.counters.count(refusal.status().as_u16(), Duration::ZERO, None);
                // Only plain HTTP can be told why.
                if entrance.is_none() {
                    let socket = Socket::new(stream, &self.write_batch);
                    spawn_local(async move { (downstream::reject(socket, refusal).await, place) });
                }
            }
            None => {}
        }
    }

    /// The future is made inside the task, which would otherwise hold room for it twice.
    fn spawn<F: Future<Output = ()>>(
        self: &Rc<Self>,
        place: Permit,
        serve: impl FnOnce() -> F + 'static,
    ) {
        let (worker, open) = (self.clone(), self.connections.token());
        spawn_local(async move {
            // Asked once, it will wake the task. Asking at every poll would take a lock.
            let mut alarm = pin!(worker.close_idle_signal.cancelled());
            let _ = poll_fn(|context| Poll::Ready(alarm.as_mut().poll(context))).await;
            serve().await;
            drop((place, open));
        });
    }
}

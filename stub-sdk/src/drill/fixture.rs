//! Sets up and tears down a drill's pool, route and stubs.

use std::{collections::HashMap, time::Duration};

use reqwest::Method;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use super::Drill;
use crate::{Balancer, Change, Error, Stub, StubBuilder, StubId};

/// How often a server's state is polled. This limits the precision of the measured times.
const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// Reads the state of the drill's servers from the balancer.
#[derive(Clone)]
pub(super) struct Observer {
    pub balancer: Balancer,
    pub pool: String,
}

impl Observer {
    fn id(&self, name: &StubId) -> String {
        format!("{}-{name}", self.pool)
    }

    async fn call(&self, method: Method, name: &StubId, action: &str) -> Result<Value, Error> {
        self.balancer.call(method, &format!("/api/servers/{}{action}", self.id(name)), None).await
    }

    /// Polls until the server `matches` or `deadline` has passed. The inner result holds the
    /// server's last state, and is an `Err` if the deadline passed.
    pub async fn poll_until(
        &self,
        name: &StubId,
        deadline: Option<Instant>,
        matches: impl Fn(&Value) -> bool,
    ) -> Result<Result<Value, Value>, Error> {
        loop {
            let server = self.call(Method::GET, name, "").await?;
            if matches(&server) {
                return Ok(Ok(server));
            }
            if deadline.is_some_and(|deadline| Instant::now() >= deadline) {
                return Ok(Err(server));
            }
            sleep(POLL_INTERVAL).await;
        }
    }
}

pub(super) struct Fixture {
    pub observer: Observer,
    builder: StubBuilder,
    /// The port and the handle of every stub that may be registered. A crashed stub has no handle.
    stubs: HashMap<StubId, (u16, Option<Stub>)>,
    has_pool: bool,
    has_route: bool,
}

impl Fixture {
    pub fn new(observer: Observer, builder: StubBuilder) -> Self {
        let builder = builder.join(&observer.balancer).pool(&observer.pool);
        Self { observer, builder, stubs: HashMap::new(), has_pool: false, has_route: false }
    }

    /// Creates the pool and the route, and returns the URL that leads to the pool.
    pub async fn set_up(&mut self, drill: &Drill) -> Result<String, Error> {
        let Observer { balancer, pool } = &self.observer;
        let proxy = balancer.proxy_url().await?;
        balancer
            .call(Method::PUT, &format!("/api/pools/{pool}"), Some(drill.pool.clone().into()))
            .await
            .map_err(|error| match error {
                Error::BalancerRefused { detail, .. } => {
                    let field = detail.split(':').next().unwrap_or_default();
                    let message = format!("the drill's `pool` is refused: {detail}");
                    drill.source.error_at(&format!("pool.{field}"), message)
                }
                other => other,
            })?;
        self.has_pool = true;
        // The route goes first, so that no other route takes the drill's requests to real servers.
        let routes = balancer.call(Method::GET, "/api/routes", None).await?;
        let before = routes["routes"][0]["id"].as_str().map(|first| format!("?before={first}"));
        let route = json!({"id": pool, "path": format!("/{pool}"), "pool": pool});
        balancer
            .call(Method::POST, &format!("/api/routes{}", before.unwrap_or_default()), Some(route))
            .await?;
        self.has_route = true;
        Ok(format!("{proxy}/{pool}/{{key}}"))
    }

    /// Starts a stub. A stub that has crashed restarts on its old port.
    pub async fn spawn(&mut self, name: &StubId) -> Result<(), Error> {
        let (port, stub) = self.stubs.entry(name.clone()).or_default();
        let new = self.builder.clone().id(self.observer.id(name)).port(*port).spawn().await?;
        (*port, *stub) = (new.info().port, Some(new));
        Ok(())
    }

    pub fn is_alive(&self, name: &StubId) -> bool {
        self.stub(name).is_ok()
    }

    pub async fn set(&self, name: &StubId, change: Change) -> Result<(), Error> {
        self.stub(name)?.set(change).await.map(drop)
    }

    pub async fn crash(&mut self, name: &StubId) -> Result<(), Error> {
        let stub = self.stubs.get_mut(name).and_then(|(_, stub)| stub.take());
        stub.ok_or_else(|| Error::NoSuchStub(name.clone()))?.crash().await
    }

    pub async fn drain(&self, name: &StubId) -> Result<(), Error> {
        self.observer.call(Method::POST, name, "/drain").await.map(drop)
    }

    pub async fn undrain(&self, name: &StubId) -> Result<(), Error> {
        if self.observer.call(Method::GET, name, "").await?["state"] == "draining" {
            self.observer.call(Method::POST, name, "/enable").await?;
        }
        Ok(())
    }

    pub async fn remove(&mut self, name: &StubId) -> Result<(), Error> {
        let removed = self.observer.call(Method::DELETE, name, "").await;
        if let Some((_, Some(stub))) = self.stubs.remove(name) {
            // The error is ignored, so that a frozen stub does not hold up the remaining steps.
            let _ = stub.crash().await;
        }
        removed.map(drop)
    }

    /// Removes the drill's servers, route and pool from the balancer.
    pub async fn tear_down(&mut self) -> Result<(), Error> {
        let Observer { balancer, pool } = self.observer.clone();
        for name in self.stubs.keys().cloned().collect::<Vec<_>>() {
            // The stub may never have registered, so the error is ignored. If the server is still
            // listed, removing the pool fails below.
            let _ = self.remove(&name).await;
        }
        for (kind, exists) in [("routes", self.has_route), ("pools", self.has_pool)] {
            if exists {
                balancer.call(Method::DELETE, &format!("/api/{kind}/{pool}"), None).await?;
            }
        }
        Ok(())
    }

    fn stub(&self, name: &StubId) -> Result<&Stub, Error> {
        let stub = self.stubs.get(name).and_then(|(_, stub)| stub.as_ref());
        stub.ok_or_else(|| Error::NoSuchStub(name.clone()))
    }
}

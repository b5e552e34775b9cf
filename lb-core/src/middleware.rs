//! Client-side balancing for reqwest, with no proxy in between. Needs the `reqwest` feature.
//!
//! A request whose host is the name of a pool goes to one of that pool's servers. Any other request
//! passes unchanged.
//!
//! ```no_run
//! use std::sync::Arc;
//! use lb_core::{balance::{Pool, Pools, Server}, middleware::Balance, model::StrategyName};
//! use reqwest::Url;
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let pools = Arc::new(Pools::default());
//! pools.set("search", Pool::builder(StrategyName::Latency, [
//!     Server::new("a", Url::parse("http://127.0.0.1:9201")?),
//!     Server::new("b", Url::parse("http://127.0.0.1:9202")?),
//! ]));
//! let client = reqwest_middleware::ClientBuilder::new(reqwest::Client::new())
//!     .with(Balance::new(pools.clone()))
//!     .build();
//! let reply = client.get("http://search/books?q=scales").send().await?;
//! # Ok(()) }
//! ```

use std::{sync::Arc, time::Instant};

use http::Extensions;
use reqwest::{Request, Response, Url};
use reqwest_middleware::{Error, Middleware, Next};

use crate::balance::{KeySource, Lease, Pool, Pools, Server};

/// The maximum number of servers that one request tries to connect to.
const MAX_ATTEMPTS: usize = 4;

/// Middleware that balances requests over [`Pools`]. If a request cannot connect, it is retried on
/// another server, whatever its method, unless its body is a stream. Nothing else is retried.
/// Servers are not probed: see [`Pool::set_up`].
///
/// A response holds its server as an `Arc<Lease<Url>>` in its extensions. The request counts as in
/// flight until that lease is dropped.
pub struct Balance {
    pools: Arc<Pools<Url>>,
}

/// The error for a request whose pool has no server that is up and has a weight.
#[derive(Debug, thiserror::Error)]
#[error("pool {0} has no usable server; add one, or mark one as up")]
pub struct NoServer(pub String);

impl Balance {
    /// Each server's URL gives the scheme, host and port. If it has a path, that path is prefixed
    /// to the request's. Pool names must be in lower case, because a URL's host always is.
    pub fn new(pools: Arc<Pools<Url>>) -> Self {
        Self { pools }
    }
}

#[async_trait::async_trait]
impl Middleware for Balance {
    async fn handle(
        &self,
        mut request: Request,
        extensions: &mut Extensions,
        next: Next<'_>,
    ) -> Result<Response, Error> {
        let original_url = request.url().clone();
        let name = original_url.host_str().unwrap_or_default();
        let Some(pool) = self.pools.get(name) else { return next.run(request, extensions).await };
        let mut tried = Vec::new();
        let mut lease = pick(&pool, &request, &tried)
            .ok_or_else(|| Error::middleware(NoServer(name.to_owned())))?;
        loop {
            let copy = request.try_clone();
            *request.url_mut() = url_on_server(&original_url, lease.value());
            let sent = Instant::now();
            let error = match next.clone().run(request, extensions).await {
                Ok(mut reply) => {
                    if reply.status().is_server_error() {
                        lease.failed();
                    } else {
                        lease.answered(sent.elapsed());
                    }
                    reply.extensions_mut().insert(Arc::new(lease));
                    return Ok(reply);
                }
                Err(error) => error,
            };
            lease.failed();
            tried.push(lease.name().to_owned());
            let copy = copy.filter(|_| error.is_connect() && tried.len() < MAX_ATTEMPTS);
            let retry = copy.and_then(|copy| Some((pick(&pool, &copy, &tried)?, copy)));
            (lease, request) = retry.ok_or(error)?;
        }
    }
}

fn pick(pool: &Pool<Url>, request: &Request, tried: &[String]) -> Option<Lease<Url>> {
    let url = request.url();
    let key = match pool.key_source() {
        Some(KeySource::Uri) => Some(match url.query() {
            Some(query) => format!("{}?{query}", url.path()).into_bytes(),
            None => url.path().into(),
        }),
        Some(KeySource::Header(name)) => request.headers().get(name).map(|v| v.as_bytes().into()),
        Some(KeySource::ClientAddress) | None => None,
    };
    let is_untried = |server: &Server<Url>| tried.iter().all(|name| name != server.name());
    let query = pool.query().only(&is_untried);
    match &key {
        Some(key) => query.key(key).pick(),
        None => query.pick(),
    }
}

fn url_on_server(original_url: &Url, server: &Url) -> Url {
    let mut url = server.clone();
    url.set_path(&format!("{}{}", server.path().trim_end_matches('/'), original_url.path()));
    url.set_query(original_url.query());
    url
}

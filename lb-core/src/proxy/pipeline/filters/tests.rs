use std::{rc::Rc, sync::Arc};

use http::{HeaderMap, HeaderName, Request, header::*};
use tokio::time::Instant;

use super::{FilterCache, chain::FilterChain};
use crate::{
    config::{Config, HostHeader, Redirect},
    http::{forwarded::Peer, request::RequestHead},
    model::Registration,
    proxy::{
        pipeline::{
            context::{RequestContext, ResponseContext},
            local_response::LocalResponse,
        },
        settings::Settings,
    },
    registry::Registry,
    store::Store,
    upstream::Snapshot,
};

/// The filters of a config, with a real registry but no worker and no sockets.
struct Fixture {
    registry: Registry,
    settings: Arc<Settings>,
    cache: FilterCache,
    peer: Peer,
}

const POOL: &str = "health: off, servers: [{id: a, url: '127.0.0.1:1'}]";

fn parse(yaml: &str) -> Config {
    Config::parse(yaml.replace("POOL", POOL).as_bytes()).unwrap()
}

fn request<'a>(peer: &'a Peer, target: &str, headers: &[(HeaderName, &str)]) -> RequestContext<'a> {
    let request = Request::get(target).header(HOST, "site:8080");
    let request =
        headers.iter().fold(request, |request, (name, value)| request.header(name, *value));
    let head = RequestHead::parse(request.body(()).unwrap().into_parts().0).unwrap();
    RequestContext::new(head, peer, Instant::now())
}

/// What became of one request.
struct Outcome {
    local: Option<Box<LocalResponse>>,
    target: String,
    host_header: HostHeader,
    has_affinity: bool,
    request_headers: HeaderMap,
    response_headers: HeaderMap,
}

impl Fixture {
    async fn new(yaml: &str) -> Self {
        let config = parse(yaml);
        let registry = Registry::start(Store::in_memory().await.unwrap(), &config).await.unwrap();
        let settings = Arc::new(Settings::new(&config, None));
        let cache = FilterCache::new(&settings, Arc::default());
        Self { registry, settings, cache, peer: Peer::new([203, 0, 113, 7].into(), false) }
    }

    fn snapshot(&self) -> Arc<Snapshot> {
        self.registry.snapshots().load_full()
    }

    fn chain(&mut self, target: &str) -> Rc<FilterChain> {
        let snapshot = self.snapshot();
        self.cache.before_routing(&self.settings);
        self.cache.for_route(&request(&self.peer, target, &[]).match_route(&snapshot).unwrap())
    }

    /// Runs the route's filters. Unless one of them answers, server `a` responds with no headers.
    async fn send(&mut self, target: &str, headers: &[(HeaderName, &str)]) -> Outcome {
        let (snapshot, chain) = (self.snapshot(), self.chain(target));
        let mut request = request(&self.peer, target, headers);
        request.pool = Some(request.match_route(&snapshot).unwrap().pool);
        request.head.host_header = HostHeader::Server;
        let local = chain.on_request(&mut request).await.err();
        let server = self.registry.backend(&"a".parse().unwrap()).filter(|_| local.is_none());
        let mut response_headers = HeaderMap::new();
        let mut response = ResponseContext {
            headers: &mut response_headers,
            server: server.as_deref(),
            now: Instant::now(),
        };
        chain.on_response(&request, &mut response);
        Outcome {
            local,
            target: request.head.target().to_string(),
            host_header: request.head.host_header.clone(),
            has_affinity: request.affinity.is_some(),
            request_headers: request.head.headers().clone(),
            response_headers,
        }
    }
}

#[tokio::test]
async fn a_route_compiles_to_only_the_filters_that_it_uses() {
    let mut fixture = Fixture::new(
        "{pools: {default: {POOL}}, routes: [
           {path: /one, strip_prefix: true, pool: default},
           {path: /two, rate_limit: {rate: 1/s}, response_headers: {remove: server}, pool: default},
           {path: /none, pool: default}]}",
    )
    .await;
    assert_eq!(
        ["/one", "/two", "/none", "/unmatched"].map(|target| fixture.chain(target).len()),
        [1, 2, 0, 0]
    );
    assert_eq!(fixture.cache.before_routing(&fixture.settings).len(), 0);
}

#[tokio::test]
async fn each_pool_of_a_split_gets_its_own_filters() {
    let yaml =
        "{pools: {plain: {POOL}, sticky: {sticky: true, health: off, servers: ['127.0.0.1:2']}},
                 routes: [{split: {plain: 1, sticky: 1}}]}";
    let mut fixture = Fixture::new(yaml).await;
    assert_eq!([(); 4].map(|()| fixture.chain("/").len()), [0, 1, 0, 1]);
}

#[tokio::test]
async fn a_chain_is_rebuilt_when_its_config_changes_but_not_when_a_server_joins() {
    let mut fixture =
        Fixture::new("{pools: {default: {POOL}}, routes: [{path: /a, pool: default}]}").await;
    let (chain, snapshot) = (fixture.chain("/a"), fixture.snapshot());
    let spec = crate::model::ServerSpec::new("127.0.0.1:2".parse().unwrap());
    fixture.registry.register(Registration { id: None, spec }).await.unwrap();
    assert!(!Arc::ptr_eq(&snapshot, &fixture.snapshot()));
    assert!(Rc::ptr_eq(&chain, &fixture.chain("/a")));

    for (yaml, filters) in [
        ("{pools: {default: {POOL}}, routes: [{path: /a, strip_prefix: true, pool: default}]}", 1),
        (
            "{pools: {default: {POOL, sticky: true}}, routes: [{path: /a, strip_prefix: true, pool: default}]}",
            2,
        ),
    ] {
        fixture.registry.reload(&parse(yaml), Default::default()).await.unwrap();
        assert_eq!(fixture.chain("/a").len(), filters, "{yaml}");
    }
    fixture.settings = Arc::new(Settings::new(&parse("rate_limit: {rate: 1/s}"), None));
    assert_eq!(fixture.chain("/a").len(), 3);
}

#[tokio::test]
async fn header_edits_cannot_disturb_sticky_cookies_but_can_remove_the_backend_header() {
    let mut fixture = Fixture::new(
        "{pools: {default: {POOL, sticky: true, backend_header: true}}, routes: [
           {path: /edited, pool: default, request_headers: {remove: cookie},
            response_headers: {remove: [set-cookie, x-backend-server]}}]}",
    )
    .await;
    assert_eq!(fixture.send("/", &[]).await.response_headers["x-backend-server"], "a");
    let first = fixture.send("/edited", &[]).await;
    assert_eq!(Vec::from_iter(first.response_headers.keys()), [SET_COOKIE]);
    let cookie = first.response_headers[SET_COOKIE].to_str().unwrap().split(';').next().unwrap();
    let second = fixture.send("/edited", &[(COOKIE, cookie)]).await;
    assert_eq!([first.has_affinity, second.has_affinity], [false, true]);
    assert!(!second.request_headers.contains_key(COOKIE) && second.response_headers.is_empty());
}

#[tokio::test]
async fn a_filter_that_answers_stops_the_later_ones() {
    let mut fixture = Fixture::new(
        "{pools: {default: {POOL}}, routes: [
           {path: /v1, strip_prefix: true, rate_limit: {window: 1/h}, pool: default,
            request_headers: {set: {host: edited}}, response_headers: {set: {x-edited: yes}}}]}",
    )
    .await;
    let passed = fixture.send("/v1/a?b", &[]).await;
    assert!(passed.local.is_none());
    assert_eq!((&*passed.target, passed.host_header), ("/a?b", HostHeader::Client));
    assert_eq!(
        [&passed.request_headers[HOST], &passed.request_headers["x-forwarded-prefix"]],
        ["edited", "/v1"]
    );
    assert!(passed.response_headers.contains_key("x-edited"));

    let refused = fixture.send("/v1/a?b", &[]).await;
    let local = refused.local.unwrap();
    assert_eq!((local.status.as_u16(), local.headers.contains_key(RETRY_AFTER)), (429, true));
    assert_eq!((&*refused.target, refused.host_header), ("/v1/a?b", HostHeader::Server));
    assert!(refused.response_headers.is_empty());
}

#[tokio::test]
async fn plain_requests_are_redirected_once_the_https_port_is_known() {
    let location = async |https_port, is_secure, target| {
        let settings = Settings {
            redirect: Redirect::ToListener,
            ..Settings::new(&Config::default(), https_port)
        };
        let settings = Arc::new(settings);
        let chain = FilterCache::new(&settings, Arc::default()).before_routing(&settings);
        let peer = Peer::new([203, 0, 113, 7].into(), is_secure);
        let local = chain.on_request(&mut request(&peer, target, &[])).await.err()?;
        assert_eq!(local.status, 308);
        Some(local.headers[LOCATION].to_str().unwrap().to_owned())
    };
    assert_eq!(location(Some(443), false, "/a?b").await.unwrap(), "https://site/a?b");
    assert_eq!(location(Some(8443), false, "/").await.unwrap(), "https://site:8443/");
    assert_eq!(location(None, false, "/").await, None);
    assert_eq!(location(Some(443), true, "/").await, None);
    assert_eq!(location(Some(443), false, "/.well-known/acme-challenge/a").await, None);
}

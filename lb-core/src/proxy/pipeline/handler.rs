//! Takes one request through the pipeline, from its head to the head of its response.

use std::{cell::RefCell, rc::Rc, sync::Arc, time::Duration};

use arc_swap::ArcSwap;
use http::{HeaderValue, Request, Response, StatusCode, Version, request::Parts};
use rand::{RngExt, rngs::StdRng};

use super::{
    RateLimiter, RequestSource, ResponseBody, Tunnel,
    attempt::RequestSender,
    context::{RequestContext, ResponseContext},
    filters::FilterCache,
    local_response::LocalResponse,
    proxy_action::{ProxyAction, ServerResponse},
    request_body::RequestBody,
    response_body::Exchange,
    sign_in::SignIn,
};
use crate::{
    balance::KeySource,
    config::{Protocol, Timeouts},
    http::{
        forwarded::{self, REQUEST_ID},
        grpc,
        request::{RequestError, RequestHead},
    },
    proxy::{
        body::{BodyState, BoxedBody},
        client::ClientAddress,
        connector::Connector,
        error::ProxyError,
        idle_timer::IdleTimer,
        settings::SettingsCache,
        telemetry::{RequestRecorder, Telemetry},
    },
    upstream::Snapshot,
};

/// What all HTTP requests on one worker share.
pub(in crate::proxy) struct Pipeline {
    snapshots: Arc<ArcSwap<Snapshot>>,
    settings: SettingsCache,
    filters: RefCell<FilterCache>,
    connector: Rc<Connector>,
    telemetry: Rc<Telemetry>,
    rng: RefCell<StdRng>,
}

impl Pipeline {
    pub fn new(
        snapshots: Arc<ArcSwap<Snapshot>>,
        settings: SettingsCache,
        rate_limiter: Arc<RateLimiter>,
        connector: Rc<Connector>,
        telemetry: Rc<Telemetry>,
    ) -> Self {
        let filters =
            RefCell::new(settings.with(|settings| FilterCache::new(settings, rate_limiter)));
        Self {
            snapshots,
            settings,
            filters,
            connector,
            telemetry,
            rng: RefCell::new(rand::make_rng()),
        }
    }

    /// How long a connection may wait for a request head, whose route is not known yet.
    pub fn max_request_head_timeout(&self) -> Duration {
        self.snapshots.load().max_request_head_timeout()
    }

    /// Returns the response, whose body the caller then sends. Dropping the future cancels the
    /// request, and records that the client left.
    pub async fn handle(
        &self,
        source: &RequestSource<'_>,
        request: Request<BoxedBody>,
    ) -> Response<ResponseBody> {
        let (head, body) = request.into_parts();
        let (timer, peer) = (source.active.timer(), &source.client.peer);
        let is_grpc = head.version == Version::HTTP_2 && grpc::is_grpc(&head.headers);
        let is_trusted =
            self.settings.with(|settings| settings.rewrite.trusted_proxies.contains(peer.address));
        let id =
            forwarded::request_id(&head.headers, is_trusted, || self.rng.borrow_mut().random());
        let recorder = RequestRecorder::for_request(
            &self.telemetry,
            peer.address,
            &head,
            &id,
            timer.last_activity(),
        );

        let body = RequestBody::new(body, timer);
        let outcome = self.run(source, &recorder, &id, head, body).await;
        let mut response =
            outcome.unwrap_or_else(|local| respond_locally(*local, is_grpc, &recorder, timer));
        response.headers_mut().entry(&REQUEST_ID).or_insert(id);
        response
    }

    /// The steps of the pipeline, in order. An `Err` is a local response, which need not be an error.
    async fn run<'a>(
        &self,
        source: &'a RequestSource<'_>,
        recorder: &'a RequestRecorder<'_>,
        id: &'a HeaderValue,
        head: Parts,
        body: RequestBody,
    ) -> Result<Response<ResponseBody>, Box<LocalResponse>> {
        let timer = source.active.timer();

        // Rewrite the head.
        let head = RequestHead::parse(head).map_err(ProxyError::from)?;
        let mut request = RequestContext::new(head, &source.client.peer, timer.last_activity());
        let early_filters = self.settings.with(|settings| {
            let client =
                request.head.rewrite(request.peer, id, source.had_length, &settings.rewrite)?;
            request.client = ClientAddress::new(client);
            recorder.set_client(client);
            Ok::<_, ProxyError>(self.filters.borrow_mut().before_routing(settings))
        })?;

        let (mut route_filters, mut timeouts) = (None, Timeouts::default());
        let mut outcome = async {
            // Run the early filters. Most chains are empty, and skipping one saves making its future.
            if !early_filters.is_empty() {
                early_filters.on_request(&mut request).await?;
            }

            // Route.
            let (pool, filters) = {
                let snapshot = self.snapshots.load();
                let found = request.match_route(&snapshot).ok_or(ProxyError::NoServer)?;
                timeouts = found.timeouts;
                (recorder.set_pool(found.pool), self.filters.borrow_mut().for_route(&found))
            };
            request.pool = Some(pool);
            request.head.host_header = pool.forwarding().host_header.clone();

            // Run the route's filters.
            if !filters.is_empty() {
                route_filters.insert(filters).on_request(&mut request).await?;
            }
            // The route was unknown while the head was read, so its own timeout is checked only now.
            if source.head_duration > timeouts.request_head {
                return Err(ProxyError::HeadTimeout.into());
            }

            // Proxy.
            if let Some(KeySource::Header(_)) = pool.key_source() {
                // The strategy may hash a forwarded header, such as `X-Real-IP`.
                request.head.merge_forwarded_headers();
            }
            let grpc_timeout = match pool.forwarding().protocol {
                Protocol::Http2 => grpc::timeout(request.head.headers()),
                Protocol::Http1 => None,
            };
            let sender = RequestSender {
                connector: &self.connector,
                source,
                head: &request.head,
                body: &body,
                forwarding: pool.forwarding(),
                timeouts: &timeouts,
                sign_in: SignIn::of(&request, pool, source.client, &self.connector),
                grpc_deadline: grpc_timeout.map(|time| request.received_at + time),
            };
            let action = ProxyAction { sender, request: &request, pool, recorder };
            Ok::<_, Box<LocalResponse>>(action.run().await?)
        }
        .await;

        // Filter the response.
        let (headers, server) = match &mut outcome {
            Ok(proxied) => (proxied.head.headers_mut(), Some(&**proxied.in_flight.backend())),
            Err(local) => (&mut local.headers, None),
        };
        let mut response = ResponseContext { headers, server, now: timer.last_activity() };
        if let Some(filters) = &route_filters {
            filters.on_response(&request, &mut response);
        }
        early_filters.on_response(&request, &mut response);

        request.head.recycle();
        Ok(respond_from_server(outcome?, body, &timeouts, recorder, timer)?)
    }
}

fn respond_locally(
    local: LocalResponse,
    is_grpc: bool,
    recorder: &RequestRecorder,
    timer: &IdleTimer,
) -> Response<ResponseBody> {
    if let Some(error) = local.error {
        recorder.count_error(error);
        // The end of the body is unknown, so the connection must not carry another request.
        if error == RequestError::AmbiguousLength.into() {
            timer.mark_body_unread();
        }
    }
    let response_recorder = recorder.local_response(local.status, local.reason);
    timer.set_timeout(Some(Timeouts::default().idle));
    local.into_response(is_grpc).map(|body| ResponseBody::Full(response_recorder.track(body)))
}

/// Attaches the server's body to its response head, or a tunnel if the server switched protocols.
fn respond_from_server(
    ServerResponse { head, connection, mut in_flight }: ServerResponse,
    request_body: RequestBody,
    timeouts: &Timeouts,
    recorder: &RequestRecorder,
    timer: &Rc<IdleTimer>,
) -> Result<Response<ResponseBody>, ProxyError> {
    request_body.set_buffering(false);
    timer.set_timeout(Some(timeouts.idle));
    let (status, active) = (head.status(), timer.activate());
    let record = || recorder.server_response(status, in_flight.backend(), timer.last_activity());

    if status == StatusCode::SWITCHING_PROTOCOLS {
        let (server, early_data) = connection.into_upgraded().ok_or(ProxyError::NoResponse)?;
        record();
        in_flight.succeeded();
        let tunnel =
            Tunnel { server, early_data, idle_timeout: timeouts.tunnel, in_flight, active };
        return Ok(head.map(|()| ResponseBody::Upgrade(Box::new(tunnel))));
    }
    let mut recorder = record();
    recorder.expect_body(Some(head.headers()));
    // An error status during an upload tells the client to stop sending (RFC 9112 §9.5).
    let wants_request_body = status.is_success();
    if !wants_request_body && request_body.state() != BodyState::Complete {
        timer.mark_body_unread();
    }
    let exchange =
        Exchange { request_body, connection, in_flight, active, wants_request_body, recorder };
    Ok(head.map(|()| ResponseBody::proxied(exchange)))
}

//! Builds the parts of one worker, and gives each part only what it needs.

use std::{rc::Rc, sync::Arc};

use super::shared::Shared;
use crate::{
    net::socket::WriteBatch,
    proxy::{
        connector::Connector,
        downstream::HttpServer,
        l4::L4Server,
        pipeline::Pipeline,
        settings::SettingsCache,
        shutdown::Shutdown,
        telemetry::{Telemetry, WorkerCounters},
    },
};

pub(super) struct Worker {
    pub shared: Arc<Shared>,
    pub settings: SettingsCache,
    pub write_batch: Rc<WriteBatch>,
    pub connector: Rc<Connector>,
    pub telemetry: Rc<Telemetry>,
    pub shutdown: Rc<Shutdown>,
    pub http: Rc<HttpServer>,
    pub l4: Rc<L4Server>,
}

impl Worker {
    pub fn new(shared: Arc<Shared>, counters: Arc<WorkerCounters>) -> Rc<Self> {
        let settings = || SettingsCache::new(&shared.settings);
        let write_batch = Rc::<WriteBatch>::default();
        let connector = Connector::new(write_batch.clone());
        let shutdown = Rc::new(Shutdown::new());
        let telemetry = Rc::new(Telemetry::new(
            counters,
            shared.sampler.clone(),
            shared.access_log.clone(),
            settings(),
            shutdown.clone(),
        ));
        let pipeline = Pipeline::new(
            shared.snapshots.clone(),
            settings(),
            shared.rate_limiter.clone(),
            connector.clone(),
            telemetry.clone(),
        );
        let http = HttpServer::new(pipeline, telemetry.clone(), shutdown.clone());
        let l4 = Rc::new(L4Server {
            snapshots: shared.snapshots.clone(),
            connector: connector.clone(),
            telemetry: telemetry.clone(),
            shutdown: shutdown.clone(),
            flows: shared.udp_flows.clone(),
        });
        Rc::new(Self {
            settings: settings(),
            shared,
            write_batch,
            connector,
            telemetry,
            shutdown,
            http,
            l4,
        })
    }
}

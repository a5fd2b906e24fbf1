//! What all calls to the DataONE API share.

use std::sync::Arc;

use hyper::Uri;
use tokio_util::sync::CancellationToken;

use crate::actors::Hub;
use crate::http::authenticator::Authenticator;
use crate::http::config::HttpConfig;
use crate::http::limits::CallerLimits;
use crate::http::traffic::Traffic;
use crate::types::Subject;

pub struct Api {
    pub hub: Arc<Hub>,
    pub config: HttpConfig,
    pub authenticator: Authenticator,
    pub limits: CallerLimits,
    pub traffic: Arc<Traffic>,
    /// The path of the base URL, which a proxy may or may not pass on.
    pub base_path: String,
    pub stopping: CancellationToken,
    pub noting_certificate: Arc<tokio::sync::Mutex<()>>,
}

impl Api {
    pub fn new(
        hub: Arc<Hub>,
        config: HttpConfig,
        admins: Vec<Subject>,
        traffic: Arc<Traffic>,
        stopping: CancellationToken,
    ) -> Self {
        let base_url = hub.federation().cn.base_url.to_string().parse::<Uri>();
        let base_path =
            base_url.map(|url| url.path().trim_end_matches('/').to_owned()).unwrap_or_default();
        let authenticator = Authenticator { admins, proxy_secret: config.proxy_secret.clone() };
        Self {
            limits: CallerLimits::new(&config),
            hub,
            config,
            authenticator,
            traffic,
            base_path,
            stopping,
            noting_certificate: Arc::default(),
        }
    }
}

//! Connects to an archive in an S3-compatible store, and writes a copy there.

use std::{
    env,
    fs::File,
    io::{self, Read},
    sync::Arc,
    time::Duration,
};

use object_store::{
    ClientConfigKey, ClientOptions, MultipartId, ObjectStore, PutMode, PutPayload, RetryConfig,
    aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey, Checksum},
    multipart::MultipartStore,
    path::Path,
    prefix::PrefixStore,
};
use reqwest::header::{HeaderMap, HeaderValue, IF_NONE_MATCH};

/// The default is 30 seconds for a whole request, in which a large file would never come.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(3600);
/// The client counts the sending of a part as silence, so this is also the time for one part: 140 kbit/s will do.
const SILENCE: Duration = Duration::from_secs(300);
const PART_BYTES: u64 = 5 << 20;
/// S3's limit. A file that would need more gets larger parts.
const MAX_PARTS: u64 = 10_000;
const RETRIES: usize = 3;

/// What a write does if the store has an object of that name.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum IfPresent {
    Refuse,
    Replace,
}

/// The settings for reaching an archive in an S3-compatible store.
pub(super) struct Bucket {
    builder: AmazonS3Builder,
    options: ClientOptions,
    prefix: String,
}

/// The operator can switch this off for a store that refuses `If-None-Match`.
pub(super) fn writes_are_conditional() -> bool {
    !env::var("AWS_CONDITIONAL_PUT").is_ok_and(|value| value.trim() == "disabled")
}

impl IfPresent {
    fn is_conditional(self) -> bool {
        self == Self::Refuse && writes_are_conditional()
    }
}

impl Bucket {
    pub fn new(bucket: &str, prefix: &str, endpoint: Option<&str>, region: Option<&str>) -> Self {
        let mut builder = AmazonS3Builder::from_env()
            .with_bucket_name(bucket)
            // A bucket with object lock takes no upload without a checksum.
            .with_checksum_algorithm(Checksum::SHA256)
            .with_retry(RetryConfig { max_retries: RETRIES, ..RetryConfig::default() });
        let mut options = options_from_environment();
        if let Some(region) = region {
            builder = builder.with_region(region);
        }
        if let Some(endpoint) = endpoint {
            // `with_endpoint` would yield to a variable of the environment.
            builder = builder.with_config(AmazonS3ConfigKey::S3Endpoint, endpoint);
            if endpoint.starts_with("http://") {
                options = options.with_allow_http(true);
            }
        }
        Self { builder, options, prefix: prefix.into() }
    }

    /// Those under the archive's prefix.
    pub fn objects(&self) -> io::Result<Arc<dyn ObjectStore>> {
        Ok(Arc::new(PrefixStore::new(self.client()?, self.prefix.as_str())))
    }

    fn client(&self) -> io::Result<AmazonS3> {
        Ok(self.builder.clone().with_client_options(self.options.clone()).build()?)
    }

    pub async fn write(&self, name: &str, mut file: File, if_present: IfPresent) -> io::Result<()> {
        let (client, path) = (self.client()?, Path::from(format!("{}/{name}", self.prefix)));
        if file.metadata()?.len() <= PART_BYTES {
            let mode = if if_present.is_conditional() { PutMode::Create } else { PutMode::Overwrite };
            client.put_opts(&path, next_part(&mut file, PART_BYTES)?, mode.into()).await?;
            return Ok(());
        }
        let upload = client.create_multipart(&path).await?;
        let written = self.write_parts(&client, &path, &upload, file, if_present).await;
        if written.is_err() {
            // Parts that are left behind only take room.
            let _ = client.abort_multipart(&path, &upload).await;
        }
        written
    }

    async fn write_parts(
        &self,
        client: &AmazonS3,
        path: &Path,
        upload: &MultipartId,
        mut file: File,
        if_present: IfPresent,
    ) -> io::Result<()> {
        let part_bytes = PART_BYTES.max(file.metadata()?.len().div_ceil(MAX_PARTS));
        let mut parts = Vec::new();
        loop {
            let part = next_part(&mut file, part_bytes)?;
            if part.content_length() == 0 {
                break;
            }
            parts.push(client.put_part(path, upload, parts.len(), part).await?);
        }
        // S3 takes the condition on the request that completes an upload. The library has no parameter for it there, so
        // that one request goes through a client that sends the header always.
        let mut headers = HeaderMap::new();
        if if_present.is_conditional() {
            headers.insert(IF_NONE_MATCH, HeaderValue::from_static("*"));
        }
        let options = self.options.clone().with_default_headers(headers);
        let builder = self.builder.clone().with_credentials(Arc::clone(client.credentials()));
        builder.with_client_options(options).build()?.complete_multipart(path, upload, parts).await?;
        Ok(())
    }
}

fn next_part(file: &mut File, part_bytes: u64) -> io::Result<PutPayload> {
    let mut part = Vec::new();
    file.take(part_bytes).read_to_end(&mut part)?;
    Ok(part.into())
}

/// Our timeouts, and what variables such as `AWS_PROXY_URL` and `AWS_ALLOW_HTTP` say. The builder reads those too, but
/// forgets them when it is given options.
fn options_from_environment() -> ClientOptions {
    let mut options = ClientOptions::new().with_timeout(REQUEST_TIMEOUT).with_read_timeout(SILENCE);
    for (name, value) in env::vars_os() {
        let (Some(name), Some(value)) = (name.to_str(), value.to_str()) else { continue };
        if name.starts_with("AWS_")
            && let Ok(AmazonS3ConfigKey::Client(key)) = name.to_ascii_lowercase().parse()
            // The copies hold every trade, so the store's certificate is always checked.
            && key != ClientConfigKey::AllowInvalidCertificates
        {
            options = options.with_config(key, value);
        }
    }
    options
}

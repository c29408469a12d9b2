//! Copies of the log's sealed files, in a folder or in an S3-compatible store. A copy is never replaced or removed.

use std::{
    env,
    fs::{self, File},
    io::{self, Read, Seek, Write},
    os::unix::fs::{MetadataExt, PermissionsExt},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use futures::TryStreamExt;
use object_store::{
    ClientOptions, ObjectStore, ObjectStoreExt, RetryConfig,
    aws::{AmazonS3Builder, AmazonS3ConfigKey, Checksum},
    buffered::BufWriter,
    local::LocalFileSystem,
    prefix::PrefixStore,
};
use tokio::io::AsyncWriteExt;

use super::segments::{segment_name, segment_number};
use crate::values::Digest;

/// The default is 30 seconds for a whole request, in which a large file would never come.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(3600);
/// The client counts the sending of a part as silence, so this is also the time for one part: 140 kbit/s will do.
const SILENCE: Duration = Duration::from_secs(300);
const PART_BYTES: usize = 5 << 20;
const RETRIES: usize = 3;

#[derive(Debug, Clone)]
pub enum Archive {
    Folder(PathBuf),
    /// The keys come from the `AWS_` variables of the environment.
    S3 {
        bucket: String,
        prefix: String,
        endpoint: Option<String>,
        region: Option<String>,
        has_instance_role: bool,
    },
}

impl Archive {
    /// Copies a sealed file, reads the copy back, and returns the digest that both have.
    pub fn keep(&self, segment: u32, path: &Path) -> io::Result<Digest> {
        let mut file = File::open(path)?;
        let digest = blake3::Hasher::new().update_reader(&mut file)?.finalize().into();
        if let Self::Folder(folder) = self {
            // The library makes files that anybody may read, and the folder may have been there before.
            super::create_private(folder)?;
            fs::set_permissions(folder, fs::Permissions::from_mode(fs::metadata(folder)?.mode() & 0o7700))?;
        }
        let copy = match self.fetch(segment, &mut io::sink()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                file.rewind()?;
                self.upload(segment, file).and_then(|()| self.fetch(segment, &mut io::sink()))?
            }
            copy => copy?,
        };
        let other =
            || io::Error::other(format!("the archive has another {}: is it another node's?", segment_name(segment)));
        if copy == digest { Ok(digest) } else { Err(other()) }
    }

    fn upload(&self, segment: u32, mut file: File) -> io::Result<()> {
        self.with_store(async |store| {
            let (mut out, mut piece) = (
                BufWriter::with_capacity(store, segment_name(segment).into(), PART_BYTES).with_max_concurrency(1),
                Vec::new(),
            );
            while (&mut file).take(1 << 20).read_to_end(&mut piece)? > 0 {
                if let Err(error) = out.put(std::mem::take(&mut piece).into()).await {
                    // Parts that are left behind only take room.
                    let _ = out.abort().await;
                    return Err(error.into());
                }
            }
            out.shutdown().await
        })
    }

    /// Returns the digest of what it wrote.
    pub fn fetch(&self, segment: u32, out: &mut dyn Write) -> io::Result<Digest> {
        self.with_store(async |store| {
            let (mut pieces, mut hasher) =
                (store.get(&segment_name(segment).into()).await?.into_stream(), blake3::Hasher::new());
            while let Some(piece) = pieces.try_next().await? {
                hasher.update(&piece);
                out.write_all(&piece)?;
            }
            Ok(hasher.finalize().into())
        })
    }

    pub fn last_segment(&self) -> io::Result<Option<u32>> {
        self.with_store(async |store| {
            let listed = store.list_with_delimiter(None).await?;
            Ok(listed.objects.iter().filter_map(|object| segment_number(object.location.filename()?)).max())
        })
    }

    /// Each use has its own runtime and connections, since uses are rare and long.
    fn with_store<T>(&self, work: impl AsyncFnOnce(Arc<dyn ObjectStore>) -> io::Result<T>) -> io::Result<T> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let done = runtime.block_on(async { work(self.connect()?).await });
        done.map_err(|error| io::Error::new(error.kind(), format!("the archive: {error}")))
    }

    fn connect(&self) -> io::Result<Arc<dyn ObjectStore>> {
        let (bucket, prefix, endpoint, region, has_instance_role) = match self {
            Self::Folder(folder) => return Ok(Arc::new(LocalFileSystem::new_with_prefix(folder)?.with_fsync(true))),
            Self::S3 { bucket, prefix, endpoint, region, has_instance_role } => {
                (bucket, prefix, endpoint, region, has_instance_role)
            }
        };
        // With no key the library would ask the machine's metadata service, unbidden.
        if !has_instance_role && env::var_os("AWS_ACCESS_KEY_ID").is_none() {
            return Err(io::Error::other(
                "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or archive.instance_role in the config",
            ));
        }
        // A bucket with object lock takes no upload without a checksum.
        let mut builder =
            AmazonS3Builder::from_env().with_bucket_name(bucket).with_checksum_algorithm(Checksum::SHA256);
        builder = region.iter().fold(builder, AmazonS3Builder::with_region);
        // `with_endpoint` would yield to a variable of the environment.
        builder = endpoint.iter().fold(builder, |builder, url| builder.with_config(AmazonS3ConfigKey::S3Endpoint, url));
        let is_plain = endpoint.as_ref().is_some_and(|endpoint| endpoint.starts_with("http://"));
        let options =
            ClientOptions::new().with_allow_http(is_plain).with_timeout(REQUEST_TIMEOUT).with_read_timeout(SILENCE);
        let store = builder
            .with_client_options(options)
            .with_retry(RetryConfig { max_retries: RETRIES, ..RetryConfig::default() });
        Ok(Arc::new(PrefixStore::new(store.build()?, prefix.as_str())))
    }
}

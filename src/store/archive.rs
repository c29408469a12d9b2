//! Copies of the log's sealed files, and checkpoints, in a folder or in an S3-compatible store. A copy of the log is
//! never replaced or removed.

mod bucket;
mod folder;

use std::{
    fs::File,
    io::{self, Seek, Write},
    path::{Path, PathBuf},
    sync::Arc,
};

use bucket::{Bucket, IfPresent};
use futures::TryStreamExt;
use object_store::{GetOptions, GetRange, ObjectStore, ObjectStoreExt, local::LocalFileSystem};

use super::files::{segment_name, segment_number};
use crate::values::Digest;

/// The place, away from the node's disk, that holds copies of the log's sealed files and checkpoints.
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
    /// Copies a sealed file, reads the copy back, and returns the digest that both have. The error is of the kind
    /// `AlreadyExists` if the archive has other bytes under that name.
    pub fn keep(&self, segment: u32, path: &Path) -> io::Result<Digest> {
        let about = |error: io::Error| io::Error::new(error.kind(), format!("{}: {error}", path.display()));
        let mut file = File::open(path).map_err(about)?;
        let digest = blake3::Hasher::new().update_reader(&mut file).map_err(about)?.finalize().into();
        if self.size_of(segment)?.is_none() {
            file.rewind()?;
            // A write also fails when another writer was first, such as `intertr archive` beside a running node.
            if let Err(error) = self.write_new(segment, file, path)
                && self.size_of(segment)?.is_none()
            {
                return Err(io::Error::other(error));
            }
        }
        if self.fetch(segment, &mut io::sink())? != digest {
            let cause = format!("the archive has another {}: is it another node's, or damaged?", segment_name(segment));
            return Err(io::Error::new(io::ErrorKind::AlreadyExists, cause));
        }
        Ok(digest)
    }

    fn write_new(&self, segment: u32, file: File, path: &Path) -> io::Result<()> {
        match self {
            Self::Folder(place) => folder::write_new(place, &segment_name(segment), file, path)
                .map_err(|error| io::Error::other(format!("the archive: {}: {error}", place.display()))),
            Self::S3 { .. } => {
                block_on(async { self.bucket()?.write(&segment_name(segment), file, IfPresent::Refuse).await })
            }
        }
    }

    /// Writes a checkpoint. A reader finds the old one or the new one under that name.
    pub(super) fn replace(&self, name: &str, file: File) -> io::Result<()> {
        match self {
            Self::Folder(place) => folder::replace(place, name, file)
                .map_err(|error| io::Error::other(format!("the archive: {}: {error}", place.display()))),
            Self::S3 { .. } => block_on(async { self.bucket()?.write(name, file, IfPresent::Replace).await }),
        }
    }

    /// The start of an object, or `None` if there is none or it is shorter.
    pub(super) fn first_bytes_of(&self, name: &str, len: u64) -> io::Result<Option<Vec<u8>>> {
        if self.size_of_named(name)?.is_none_or(|size| size < len) {
            return Ok(None);
        }
        block_on(async { Ok(Some(self.connect()?.get_range(&name.into(), 0..len).await?.to_vec())) })
    }

    /// Writes a copy to `out`, and returns the digest of what it wrote.
    pub fn fetch(&self, segment: u32, out: &mut dyn Write) -> io::Result<Digest> {
        self.fetch_named(&segment_name(segment), out)
    }

    pub(super) fn fetch_named(&self, name: &str, out: &mut dyn Write) -> io::Result<Digest> {
        block_on(async {
            let mut pieces = self.connect()?.get(&name.into()).await?.into_stream();
            let mut hasher = blake3::Hasher::new();
            while let Some(piece) = pieces.try_next().await? {
                hasher.update(&piece);
                out.write_all(&piece)?;
            }
            Ok(hasher.finalize().into())
        })
    }

    /// This alone needs the permission to list a bucket.
    pub fn last_segment(&self) -> io::Result<Option<u32>> {
        block_on(async {
            let listed = self.connect()?.list_with_delimiter(None).await?;
            Ok(listed.objects.iter().filter_map(|object| segment_number(object.location.filename()?)).max())
        })
    }

    /// The bytes in a copy, or `None` if there is no copy.
    pub fn size_of(&self, segment: u32) -> io::Result<Option<u64>> {
        self.size_of_named(&segment_name(segment))
    }

    fn size_of_named(&self, name: &str) -> io::Result<Option<u64>> {
        if self.is_missing_folder() {
            return Ok(None);
        }
        block_on(async {
            let found = self.connect()?.head(&name.into()).await;
            Ok(self.unless_absent(found)?.map(|copy| copy.size))
        })
    }

    /// The hash that a copy ends in, or `None` if there is no copy. It covers the whole log up to there, so these few
    /// bytes tell one node's copy from another's.
    pub fn last_hash_of(&self, segment: u32) -> io::Result<Option<Digest>> {
        if self.is_missing_folder() {
            return Ok(None);
        }
        block_on(async {
            let range = GetRange::Suffix(size_of::<Digest>() as u64);
            let options = GetOptions { range: Some(range), ..GetOptions::default() };
            let found = self.connect()?.get_opts(&segment_name(segment).into(), options).await;
            let Some(end) = self.unless_absent(found)? else { return Ok(None) };
            // A copy that is too short gets a hash that no log goes on from.
            Ok(Some(Digest(end.bytes().await?.last_chunk().copied().unwrap_or_default())))
        })
    }

    /// Whether the copies would be lost together with `path`.
    pub fn is_on_the_disk_of(&self, path: &Path) -> bool {
        matches!(self, Self::Folder(place) if folder::share_a_disk(place, path))
    }

    fn is_missing_folder(&self) -> bool {
        matches!(self, Self::Folder(place) if matches!(place.try_exists(), Ok(false)))
    }

    fn unless_absent<T>(&self, found: object_store::Result<T>) -> io::Result<Option<T>> {
        match found {
            Ok(found) => Ok(Some(found)),
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            // To a key without s3:ListBucket, S3 answers 403 for an object that does not exist. Taking that for absence
            // is safe as long as a write cannot replace anything.
            Err(object_store::Error::PermissionDenied { .. })
                if matches!(self, Self::S3 { .. }) && bucket::writes_are_conditional() =>
            {
                Ok(None)
            }
            Err(error) => Err(error.into()),
        }
    }

    fn bucket(&self) -> io::Result<Bucket> {
        let Self::S3 { bucket, prefix, endpoint, region, has_instance_role } = self else {
            return Err(io::Error::other("it is not a bucket"));
        };
        // With no key the library would ask the machine's metadata service, unbidden.
        if !has_instance_role && std::env::var_os("AWS_ACCESS_KEY_ID").is_none() {
            return Err(io::Error::other(
                "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or archive.instance_role in the config",
            ));
        }
        Ok(Bucket::new(bucket, prefix, endpoint.as_deref(), region.as_deref()))
    }

    fn connect(&self) -> io::Result<Arc<dyn ObjectStore>> {
        match self {
            Self::Folder(place) => Ok(Arc::new(LocalFileSystem::new_with_prefix(place)?)),
            Self::S3 { .. } => self.bucket()?.objects(),
        }
    }
}

/// Each use has its own connections, so nothing is held between uses.
fn block_on<T>(work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    let runtime = crate::runtime::handle()?;
    runtime.block_on(work).map_err(|error| io::Error::new(error.kind(), format!("the archive: {error}")))
}

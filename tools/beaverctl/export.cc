#include "tools/beaverctl/export.h"

#include <absl/cleanup/cleanup.h>
#include <fcntl.h>
#include <sys/stat.h>

#include "common/model/names.h"
#include "common/model/state_codec.h"
#include "tools/beaverctl/json.h"
#include "tools/beaverctl/manifest.h"
#include "tools/beaverctl/tar.h"

namespace beaver::ctl {
namespace {

// One line on standard error, if that is a terminal.
class Progress {
 public:
  explicit Progress(uint64_t total) : total_(std::max<uint64_t>(total, 1)) {}
  ~Progress() {
    if (terminal_) fmt::print(stderr, "\r\033[K");
  }

  void Add(const std::string& label, uint64_t bytes) {
    done_ += bytes;
    if (!terminal_ || SteadyClock::now() < next_) return;
    next_ = SteadyClock::now() + 100ms;
    fmt::print(stderr, "\r\033[K{:3}%  {} of {}  {}", done_ * 100 / total_, FormatSize(done_),
               FormatSize(total_), label);
  }

 private:
  const bool terminal_ = isatty(STDERR_FILENO) != 0;
  const uint64_t total_;
  uint64_t done_ = 0;
  SteadyClock::time_point next_;
};

// A name becomes part of a path only after this, whatever the controller says.
Status CheckNames(const v1::Snapshot& snapshot) {
  for (const v1::BackendResult& backend : snapshot.backends()) {
    RETURN_IF_ERROR(ParseName(backend.name()).status());
    for (const v1::RecorderResult& recorder : backend.recorders()) {
      RETURN_IF_ERROR(ParseName(recorder.name()).status());
    }
  }
  return OkStatus();
}

Status AboutFile(const v1::BackendResult& backend, const v1::RecorderResult& recorder,
                 const Status& status) {
  if (status.ok()) return status;
  return Error(status.code(), "{}/{}: {}", backend.name(), recorder.name(), Message(status));
}

// The file of a recorder that has no file of its own.
std::string CountsOf(const v1::RecorderResult& recorder) {
  return recorder.has_traffic() ? ToJson(recorder.traffic()) : ToJson(recorder.counters());
}

class Exporter {
 public:
  Exporter(const AdminClient& client, const v1::Snapshot& snapshot)
      : client_(client), snapshot_(snapshot), progress_(snapshot.size()) {}

  Status WriteAllTo(const Path& folder) {
    absl::Cleanup undo = [this] {
      for (; !created_.empty(); created_.pop_back()) std::remove(created_.back().c_str());
    };
    RETURN_IF_ERROR(PrepareFolder(folder));
    for (const v1::BackendResult& backend : snapshot_.backends()) {
      const Path own = folder / backend.name();
      if (mkdir(own.c_str(), 0700) != 0) return ErrnoError("cannot create {}", own.native());
      created_.push_back(own);
      for (const v1::RecorderResult& recorder : backend.recorders()) {
        const Status status = WriteRecorder(backend.name(), recorder, own / recorder.name());
        RETURN_IF_ERROR(AboutFile(backend, recorder, status));
      }
      RETURN_IF_ERROR(Sync(own));
    }
    RETURN_IF_ERROR(WriteText(folder / kManifestName, FormatManifest(snapshot_)));
    RETURN_IF_ERROR(Sync(folder));
    std::move(undo).Cancel();
    return OkStatus();
  }

  // The manifest is last here too, so a stream that is cut short is no export.
  Status WriteAllTo(TarWriter& tar) {
    const auto add_text = [&](const std::string& path, const std::string& text) {
      return tar.Add(path, text.size(), [&](const ByteSink& sink) { return sink(text); });
    };
    for (const v1::BackendResult& backend : snapshot_.backends()) {
      for (const v1::RecorderResult& recorder : backend.recorders()) {
        const std::string path = backend.name() + "/" + recorder.name();
        const auto content = [&](const ByteSink& sink) {
          StateDigest digest;
          RETURN_IF_ERROR(ReadState(backend.name(), recorder, [&](std::string_view bytes) {
            digest.Add(bytes);
            return sink(bytes);
          }));
          return digest.Check(recorder);
        };
        RETURN_IF_ERROR(AboutFile(backend, recorder,
                                  recorder.sha256().empty()
                                      ? add_text(path, CountsOf(recorder))
                                      : tar.Add(path, recorder.size(), content)));
      }
    }
    RETURN_IF_ERROR(add_text(std::string(kManifestName), FormatManifest(snapshot_)));
    return tar.Finish();
  }

 private:
  Status PrepareFolder(const Path& folder) {
    std::error_code missing;
    if (!std::filesystem::is_empty(folder, missing) && !missing) {
      return Invalid("{} is not an empty folder; choose a new one", folder.native());
    }
    RETURN_IF_ERROR(MakeFolder(folder, 0700));
    if (missing) created_.push_back(folder);
    return OkStatus();
  }

  // The file gets its name only once it is whole. No recorder's name starts with a dot.
  Status WriteChecked(const Path& path, const v1::RecorderResult& expected,
                      const std::function<Status(const ByteSink&)>& produce) {
    const Path partial = path.parent_path() / ".partial";
    ASSIGN_OR_RETURN(const UniqueFd fd, OpenFile(partial, O_RDWR | O_CREAT | O_EXCL));
    created_.push_back(partial);
    RETURN_IF_ERROR(
        produce([&](std::string_view bytes) { return WriteAll(fd.get(), bytes, path); }));
    if (fsync(fd.get()) != 0) return ErrnoError("cannot write {} to disk", path.native());

    posix_fadvise(fd.get(), 0, 0, POSIX_FADV_DONTNEED);  // So that the check reads the disk.
    lseek(fd.get(), 0, SEEK_SET);
    StateDigest digest;
    RETURN_IF_ERROR(ReadChunks(fd.get(), path.native(), digest.Sink()));
    RETURN_IF_ERROR(digest.Check(expected));
    if (rename(partial.c_str(), path.c_str()) != 0) {
      return ErrnoError("cannot create {}", path.native());
    }
    created_.back() = path;
    return OkStatus();
  }

  Status WriteText(const Path& path, const std::string& text) {
    StateDigest digest;
    digest.Add(text);
    v1::RecorderResult expected;
    digest.WriteTo(expected);
    return WriteChecked(path, expected, [&](const ByteSink& sink) { return sink(text); });
  }

  Status WriteRecorder(const std::string& backend, const v1::RecorderResult& recorder,
                       const Path& path) {
    if (recorder.sha256().empty()) return WriteText(path, CountsOf(recorder));
    return WriteChecked(path, recorder,
                        [&](const ByteSink& sink) { return ReadState(backend, recorder, sink); });
  }

  Status ReadState(const std::string& backend, const v1::RecorderResult& recorder,
                   const ByteSink& sink) {
    v1::ReadStateRequest request;
    request.set_id(snapshot_.id());
    request.set_backend(backend);
    request.set_recorder(recorder.name());
    const std::string label = backend + "/" + recorder.name();
    Decompressor decompressor([&](std::string_view bytes) {
      progress_.Add(label, bytes.size());
      return sink(bytes);
    });
    RETURN_IF_ERROR(client_.ReadState(
        request, [&](std::string_view bytes) { return decompressor.Add(bytes); }));
    return decompressor.Finish();
  }

  const AdminClient& client_;
  const v1::Snapshot& snapshot_;
  Progress progress_;
  std::vector<Path> created_;
};

}  // namespace

StatusOr<v1::Snapshot> Export(const AdminClient& client, const std::string& id,
                              const Path& folder) {
  if (folder.empty()) return Invalid("the folder's name is empty");
  ASSIGN_OR_RETURN(v1::Snapshot snapshot, client.GetAccepted(id));
  RETURN_IF_ERROR(CheckNames(snapshot));
  if (folder == "-") {
    if (isatty(STDOUT_FILENO) != 0)
      return Invalid("\"-\" writes a tar stream, but the output is a terminal");
    TarWriter tar(STDOUT_FILENO);
    RETURN_IF_ERROR(Exporter(client, snapshot).WriteAllTo(tar));
  } else {
    RETURN_IF_ERROR(Exporter(client, snapshot).WriteAllTo(folder));
  }
  return snapshot;
}

}  // namespace beaver::ctl

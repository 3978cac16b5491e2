#include "tools/beaverctl/import.h"

#include <fcntl.h>

#include "common/model/names.h"
#include "tools/beaverctl/manifest.h"
#include "tools/beaverctl/tar.h"

namespace beaver::ctl {
namespace {

constexpr size_t kLargestManifest = size_t{1} << 30;

StatusOr<v1::Snapshot> ReadManifest(const ByteSource& content) {
  std::string text;
  RETURN_IF_ERROR(content([&](std::string_view bytes) {
    text += bytes;
    return text.size() <= kLargestManifest ? OkStatus()
                                           : Invalid("{} is too large to be one", kManifestName);
  }));
  return ParseManifest(text);
}

ByteSource ContentOf(const Path& file) {
  return [file](const ByteSink& sink) -> Status {
    ASSIGN_OR_RETURN(const UniqueFd fd, OpenFile(file, O_RDONLY));
    return ReadChunks(fd.get(), file.native(), sink);
  };
}

Status SendFile(const AdminClient::PartSink& send, const std::string& backend,
                const std::string& recorder, const ByteSource& content) {
  v1::ImportPart part;
  part.mutable_file()->set_backend(backend);
  part.mutable_file()->set_recorder(recorder);
  RETURN_IF_ERROR(send(part));
  Compressor compressor([&](std::string_view bytes) {
    part.set_data(bytes.data(), bytes.size());
    return send(part);
  });
  RETURN_IF_ERROR(content([&](std::string_view bytes) { return compressor.Add(bytes); }));
  return compressor.Finish();
}

StatusOr<v1::Snapshot> SendFolder(const AdminClient::PartSink& send, const Path& folder) {
  if (std::error_code error; std::filesystem::is_regular_file(folder, error))
    return Invalid("{0} is a file; for a tar stream, write \"import - <{0}\"", folder.native());
  ASSIGN_OR_RETURN(v1::Snapshot snapshot, ReadManifest(ContentOf(folder / kManifestName)));
  for (const v1::BackendResult& backend : snapshot.backends()) {
    for (const v1::RecorderResult& recorder : backend.recorders()) {
      if (recorder.sha256().empty()) continue;
      RETURN_IF_ERROR(ParseName(backend.name()).status());
      RETURN_IF_ERROR(ParseName(recorder.name()).status());
      RETURN_IF_ERROR(SendFile(send, backend.name(), recorder.name(),
                               ContentOf(folder / backend.name() / recorder.name())));
    }
  }
  return snapshot;
}

// The files may come in any order and under any folder, as in a tar that was made of an export.
StatusOr<v1::Snapshot> SendStream(const AdminClient::PartSink& send) {
  if (isatty(STDIN_FILENO) != 0)
    return Invalid("\"-\" reads a tar stream, but the input is a terminal");
  std::optional<v1::Snapshot> snapshot;
  RETURN_IF_ERROR(ReadTar(STDIN_FILENO, [&](const Path& path, const ByteSource& content) -> Status {
    if (path.filename() == kManifestName) {
      if (snapshot) return Invalid("the input holds more than one export");
      ASSIGN_OR_RETURN(snapshot, ReadManifest(content));
      return OkStatus();
    }
    const std::string backend = path.parent_path().filename();
    if (!ParseName(backend).ok() || !ParseName(path.filename().native()).ok()) return OkStatus();
    return SendFile(send, backend, path.filename(), content);
  }));
  if (!snapshot) return Invalid("the input has no {}, so it is not a whole export", kManifestName);
  return *std::move(snapshot);
}

}  // namespace

StatusOr<v1::Snapshot> Import(const AdminClient& client, const Path& from,
                              v1::ImportPart::End end) {
  return client.ImportSnapshot([&](const AdminClient::PartSink& send) -> Status {
    ASSIGN_OR_RETURN(*end.mutable_snapshot(),
                     from == "-" ? SendStream(send) : SendFolder(send, from));
    v1::ImportPart part;
    *part.mutable_end() = std::move(end);
    return send(part);
  });
}

}  // namespace beaver::ctl

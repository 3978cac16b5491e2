#include "backend-xdp/recipes/redis/data_folder.h"

#include <fcntl.h>
#include <sys/fsuid.h>
#include <sys/inotify.h>
#include <sys/sendfile.h>
#include <sys/stat.h>

#include <sstream>

#include "common/numbers.h"

namespace beaver::recipes {
namespace {

constexpr const char* kFolderNotesVersion = "1";

std::string ReadInputAt(uint64_t offset, size_t size) {
  std::string bytes(size, '\0');
  bytes.resize(
      std::max<ssize_t>(pread(STDIN_FILENO, bytes.data(), size, static_cast<off_t>(offset)), 0));
  return bytes;
}

// Enters a folder, and acts on files as its owner does. So the server can use what is written, and
// no link that it has left leads anywhere that it could not write itself.
class AsOwner {
 public:
  AsOwner() = default;
  AsOwner(const AsOwner&) = delete;
  AsOwner& operator=(const AsOwner&) = delete;
  ~AsOwner() {
    setfsuid(geteuid());
    setfsgid(getegid());
  }

  // NOLINTNEXTLINE(readability-convert-member-functions-to-static): the destructor undoes it.
  Status Enter(const Path& folder) {
    struct stat info {};
    if (chdir(folder.c_str()) != 0 || stat(".", &info) != 0)
      return ErrnoError("cannot enter {}", folder.native());
    setfsgid(info.st_gid);
    setfsuid(info.st_uid);
    if (static_cast<uid_t>(setfsuid(-1)) == info.st_uid) return OkStatus();
    return Failure("cannot act as the owner of {}, which needs CAP_SETUID", folder.native());
  }
};

// In the kernel, and on some filesystems without copying at all.
Status CopyInput(uint64_t size, int to, const Path& name) {
  for (off_t done = 0; static_cast<uint64_t>(done) < size;) {
    ssize_t more = copy_file_range(STDIN_FILENO, &done, to, nullptr, size - done, 0);
    if (more < 0) more = sendfile(to, STDIN_FILENO, &done, size - done);
    if (more <= 0) return ErrnoError("cannot write {}", name.native());
  }
  return OkStatus();
}

Status RemoveAll(const Path& path) {
  std::error_code error;
  std::filesystem::remove_all(path, error);
  return error ? SystemError(error.value(), "cannot remove " + path.native()) : OkStatus();
}

// The folder itself may be a link or a mount point, and other servers may share it.
Status RemoveAofFiles(const Path& folder, const std::string& name) {
  std::error_code missing;
  for (const auto& entry : std::filesystem::directory_iterator(folder, missing)) {
    const std::string file = entry.path().filename();
    if (!file.starts_with(name + ".")) continue;
    const std::string rest = file.substr(name.size() + 1);
    if (rest == "manifest" || ParseUnsigned(rest.substr(0, rest.find('.'))))
      RETURN_IF_ERROR(RemoveAll(entry));
  }
  return OkStatus();
}

}  // namespace

StatusOr<SavedState> SavedState::ReadInput() {
  struct stat info {};
  const std::optional<RdbHeader> header = RdbHeader::Parse(ReadInputAt(0, RdbHeader::kSize));
  if (fstat(STDIN_FILENO, &info) != 0 || !header) return Failure("the state is not an RDB file");
  const auto size = static_cast<uint64_t>(info.st_size);
  ASSIGN_OR_RETURN(const size_t trailer,
                   Topology::TrailerSize(ReadInputAt(size - std::min(size, Topology::kFooterSize),
                                                     Topology::kFooterSize)));
  if (trailer > std::min<uint64_t>(size, kMaxTextFileBytes))
    return Failure("the state's trailer is damaged");
  return SavedState{size - trailer, *header,
                    Topology::FromTrailer(ReadInputAt(size - trailer, trailer))};
}

DataFolder DataFolder::Around(const Path& rdb_file) {
  return {std::filesystem::absolute(rdb_file).parent_path(), rdb_file.filename()};
}

StatusOr<DataFolder> DataFolder::Ask(Redis& redis, const Options& options) {
  std::vector<Words> questions;
  for (const char* key :
       {"dir", "dbfilename", "appenddirname", "appendfilename", "cluster-config-file"})
    questions.push_back({"CONFIG", "GET", key});
  const StatusOr<Words> names = redis.Run(questions);
  if (absl::IsPermissionDenied(names.status()) && !options.file.empty())
    return Around(options.file);
  RETURN_IF_ERROR(names.status());
  DataFolder folder = Around(options.file.empty() ? Path((*names)[0]) / (*names)[1] : options.file);
  if (folder.rdb_name != (*names)[1])
    return Failure("--file names {}, but Redis loads {}", folder.rdb_name, (*names)[1]);
  folder.aof_folder = (*names)[2];
  folder.aof_name = (*names)[3];
  folder.nodes_name = (*names)[4];
  return folder;
}

std::optional<DataFolder> DataFolder::Load(const Path& notes) {
  std::istringstream lines(ReadFile(notes).value_or(""));
  DataFolder folder;
  std::string version;
  std::string path;
  for (std::string* line : {&version, &path, &folder.rdb_name, &folder.aof_folder, &folder.aof_name,
                            &folder.nodes_name})
    std::getline(lines, *line);
  folder.path = path;
  return lines && version == kFolderNotesVersion ? std::optional(folder) : std::nullopt;
}

Status DataFolder::Save(const Path& notes) const {
  return ReplaceFile(notes, fmt::format("{}\n{}\n{}\n{}\n{}\n{}\n", kFolderNotesVersion,
                                        path.native(), rdb_name, aof_folder, aof_name, nodes_name));
}

Status DataFolder::CheckRoomFor(const SavedState& state) const {
  AsOwner owner;
  RETURN_IF_ERROR(owner.Enter(path));
  const Path trial = rdb_name + ".restoring";
  if (const Status written = WriteFile(trial, ""); !written.ok()) {
    return Failure(
        "cannot write in {} ({}); under systemd, add it to ReadWritePaths of "
        "beaver-backend.service, and restart that",
        path.native(), Message(written));
  }
  unlink(trial.c_str());
  std::error_code error;
  const uint64_t room = std::filesystem::space(".", error).available;
  if (error || room >= state.rdb_size) return OkStatus();
  return Failure("the state takes {}, and {} has room for {}", FormatSize(state.rdb_size),
                 path.native(), FormatSize(room));
}

// Nothing old goes until the new file is whole.
StatusOr<UniqueFd> DataFolder::Install(const SavedState& state) const {
  AsOwner owner;
  RETURN_IF_ERROR(owner.Enter(path));
  const Path draft = rdb_name + ".restoring";
  ASSIGN_OR_RETURN(UniqueFd file, OpenFile(draft, O_WRONLY | O_CREAT | O_TRUNC, 0660));
  if (const Status copied = CopyInput(state.rdb_size, file.get(), path / draft); !copied.ok()) {
    unlink(draft.c_str());
    return copied;
  }
  if (rename(draft.c_str(), rdb_name.c_str()) != 0)
    return ErrnoError("cannot replace {}", (path / rdb_name).native());

  RETURN_IF_ERROR(RemoveAofFiles(aof_folder, aof_name));
  RETURN_IF_ERROR(MakeFolder(aof_folder, 0750));
  const Path base = AofBase();
  if (link(rdb_name.c_str(), base.c_str()) != 0) {
    ASSIGN_OR_RETURN(const UniqueFd copy, OpenFile(base, O_WRONLY | O_CREAT | O_TRUNC, 0660));
    RETURN_IF_ERROR(CopyInput(state.rdb_size, copy.get(), path / base));
    RETURN_IF_ERROR(Sync(base));
  }
  RETURN_IF_ERROR(ReplaceFile(Path(aof_folder) / (aof_name + ".manifest"),
                              fmt::format("file \"{}\" seq 1 type b\n", base.filename().native())));
  if (!state.topology.nodes_file.empty()) {
    const Path nodes = Path(nodes_name).is_absolute() ? Path(nodes_name) : Path(".") / nodes_name;
    RETURN_IF_ERROR(ReplaceFile(nodes, state.topology.nodes_file));
  }
  return file;
}

StatusOr<UniqueFd> DataFolder::WatchInstalled() const {
  AsOwner owner;
  RETURN_IF_ERROR(owner.Enter(path));
  UniqueFd watch(inotify_init1(IN_CLOEXEC | IN_NONBLOCK));
  for (const Path& file : {Path(rdb_name), AofBase()}) {
    if (!watch.valid() || inotify_add_watch(watch.get(), file.c_str(), IN_OPEN) < 0)
      return ErrnoError("cannot watch {} with inotify", (path / file).native());
  }
  return watch;
}

bool DataFolder::AofIsInUse() const {
  return ReadFile(path / aof_folder / (aof_name + ".manifest")).value_or("").find(" type i") !=
         std::string::npos;
}

// It would be stale if the AOF were turned on later.
Status DataFolder::RemoveAof() const {
  AsOwner owner;
  RETURN_IF_ERROR(owner.Enter(path));
  RETURN_IF_ERROR(RemoveAofFiles(aof_folder, aof_name));
  rmdir(aof_folder.c_str());
  return OkStatus();
}

}  // namespace beaver::recipes

#pragma once

#include "backend-xdp/recipes/redis/rdb_header.h"
#include "backend-xdp/recipes/redis/topology.h"

namespace beaver::recipes {

// A state on standard input, which must be a file.
struct SavedState {
  static StatusOr<SavedState> ReadInput();

  uint64_t rdb_size = 0;
  RdbHeader header;
  Topology topology;
};

// Where a server keeps its files.
struct DataFolder {
  static StatusOr<DataFolder> Ask(Redis& redis, const Options& options);
  // With Redis's default names for the others.
  static DataFolder Around(const Path& rdb_file);
  static std::optional<DataFolder> Load(const Path& notes);
  Status Save(const Path& notes) const;

  bool operator==(const DataFolder&) const = default;

  Status CheckRoomFor(const SavedState& state) const;

  // While the server is stopped. The state becomes both the RDB file and the base of a new AOF, so
  // that Redis loads it whichever it is set to use. Returns the file, which is not yet durable.
  StatusOr<UniqueFd> Install(const SavedState& state) const;
  // Becomes readable once anything opens the installed state.
  StatusOr<UniqueFd> WatchInstalled() const;
  // Once the server runs. Whether it has opened that AOF.
  bool AofIsInUse() const;
  Status RemoveAof() const;

  Path path;
  std::string rdb_name = "dump.rdb";
  std::string aof_folder = "appendonlydir";
  std::string aof_name = "appendonly.aof";
  std::string nodes_name = "nodes.conf";

 private:
  Path AofBase() const { return Path(aof_folder) / (aof_name + ".1.base.rdb"); }
};

}  // namespace beaver::recipes

#pragma once

#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <span>

#include "backend-xdp/recipes/redis/options.h"

struct redisContext;  // NOLINT(readability-identifier-naming): it is the library's.
struct ssl_st;

namespace beaver::recipes {

using Words = std::vector<std::string>;
using Info = std::map<std::string, std::string>;

// The "key:value" lines of INFO or CLUSTER INFO, each value up to its first comma.
Info ParseInfo(const std::string& text);

// Appends the command as Redis reads it.
void EncodeCommand(std::span<const std::string_view> command, std::string& out);
std::string EncodeCommand(const Words& command);

// That of the user, from its file.
StatusOr<std::string> ReadPassword(const Options& options);

// One connection to Redis.
class Redis {
 public:
  // UNAVAILABLE if nothing listens. With no `patience`, an answer may take for ever.
  static StatusOr<Redis> Connect(const Options& options, std::optional<Nanos> patience = {});

  // How long an answer may take.
  void SetPatience(Nanos patience);

  // Sends the commands together, so that Redis runs nothing between them. An array gives its last
  // item.
  StatusOr<Words> Run(const std::vector<Words>& commands);
  StatusOr<Info> ReadInfo(const Words& command);

  // The two halves of Run. `name` gives the command that an answer is to, for the error.
  Status Write(std::string_view bytes);
  StatusOr<Words> Collect(size_t count, const std::function<std::string(size_t)>& name);

  // For a replication stream, which is no series of answers. At least one byte.
  StatusOr<size_t> ReadBytes(std::span<char> buffer);
  bool HasBytes() const;
  int fd() const;

 private:
  explicit Redis(redisContext* context);

  Status StartTls(const Options& options);
  Status ReadMore();
  Status Lost(int error) const;

  std::unique_ptr<redisContext, void (*)(redisContext*)> context_;
  std::unique_ptr<ssl_st, void (*)(ssl_st*)> tls_;
  Nanos patience_{};
};

}  // namespace beaver::recipes

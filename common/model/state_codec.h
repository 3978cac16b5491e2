// A recorder's state on the wire and on disk: one zstd frame, known by the size and SHA-256 of what
// it holds. Both directions stream, in constant memory.
#pragma once

#include <functional>
#include <memory>
#include <string>
#include <string_view>

#include "beaver/v1/snapshot.pb.h"
#include "common/status.h"

struct ZSTD_CCtx_s;
struct ZSTD_DCtx_s;
struct evp_md_ctx_st;

namespace beaver {

inline constexpr size_t kStateChunkBytes = 256 << 10;

using ByteSink = std::function<Status(std::string_view)>;

// Passes all that can be read from `fd` to `sink`. `what` is for the error.
Status ReadChunks(int fd, std::string_view what, const ByteSink& sink);

class StateDigest {
 public:
  StateDigest();

  void Add(std::string_view bytes);
  ByteSink Sink();  // One that adds.

  // Each ends the digest.
  void WriteTo(v1::RecorderResult& result);
  Status Check(const v1::RecorderResult& expected);

 private:
  std::unique_ptr<evp_md_ctx_st, void (*)(evp_md_ctx_st*)> sha256_;
  uint64_t size_ = 0;
};

// Turns a state, piece by piece, into one zstd frame.
class Compressor {
 public:
  explicit Compressor(ByteSink sink);

  Status Add(std::string_view bytes) { return Run(bytes, false); }
  Status Finish(std::string_view last_bytes = {}) { return Run(last_bytes, true); }

 private:
  Status Run(std::string_view bytes, bool last);

  std::unique_ptr<ZSTD_CCtx_s, size_t (*)(ZSTD_CCtx_s*)> context_;
  ByteSink sink_;
  std::unique_ptr<char[]> buffer_;
};

// The reverse.
class Decompressor {
 public:
  explicit Decompressor(ByteSink sink);

  Status Add(std::string_view bytes);
  Status Finish() const;  // An error if the frame is not whole.

 private:
  std::unique_ptr<ZSTD_DCtx_s, size_t (*)(ZSTD_DCtx_s*)> context_;
  ByteSink sink_;
  std::unique_ptr<char[]> buffer_;
  bool whole_ = false;
};

// For what fits in memory.
StatusOr<std::string> Compress(std::string_view bytes);
StatusOr<std::string> Decompress(std::string_view frame);

}  // namespace beaver

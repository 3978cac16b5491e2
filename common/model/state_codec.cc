#include "common/model/state_codec.h"

#include <fmt/ranges.h>
#include <openssl/evp.h>
#include <unistd.h>
#include <zstd.h>

#include <array>

namespace beaver {
namespace {

constexpr int kZstdLevel = 1;
constexpr int kLargestWindowLog = 23;  // 8 MiB, which bounds what a frame can make us allocate.

Status ZstdStatus(size_t result) {
  if (ZSTD_isError(result) == 0) return OkStatus();
  return Error(StatusCode::kDataLoss, "the state is damaged: {}", ZSTD_getErrorName(result));
}

ByteSink AppendTo(std::string& text) {
  return [&text](std::string_view bytes) {
    text += bytes;
    return OkStatus();
  };
}

}  // namespace

Status ReadChunks(int fd, std::string_view what, const ByteSink& sink) {
  const auto buffer = std::make_unique_for_overwrite<char[]>(kStateChunkBytes);
  while (true) {
    const ssize_t size = TEMP_FAILURE_RETRY(read(fd, buffer.get(), kStateChunkBytes));
    if (size < 0) return ErrnoError("cannot read {}", what);
    if (size == 0) return OkStatus();
    RETURN_IF_ERROR(sink({buffer.get(), static_cast<size_t>(size)}));
  }
}

StateDigest::StateDigest() : sha256_(EVP_MD_CTX_new(), EVP_MD_CTX_free) {
  EVP_DigestInit_ex(sha256_.get(), EVP_sha256(), nullptr);
}

void StateDigest::Add(std::string_view bytes) {
  EVP_DigestUpdate(sha256_.get(), bytes.data(), bytes.size());
  size_ += bytes.size();
}

ByteSink StateDigest::Sink() {
  return [this](std::string_view bytes) {
    Add(bytes);
    return OkStatus();
  };
}

void StateDigest::WriteTo(v1::RecorderResult& result) {
  std::array<uint8_t, 32> hash{};
  EVP_DigestFinal_ex(sha256_.get(), hash.data(), nullptr);
  result.set_size(size_);
  result.set_sha256(fmt::format("{:02x}", fmt::join(hash, "")));
}

Status StateDigest::Check(const v1::RecorderResult& expected) {
  v1::RecorderResult actual;
  WriteTo(actual);
  if (actual.size() == expected.size() && actual.sha256() == expected.sha256()) return OkStatus();
  return Error(StatusCode::kDataLoss,
               "the state is damaged: it has {} bytes with SHA-256 {:.12}, not {} with {:.12}",
               actual.size(), actual.sha256(), expected.size(), expected.sha256());
}

Compressor::Compressor(ByteSink sink)
    : context_(ZSTD_createCCtx(), ZSTD_freeCCtx),
      sink_(std::move(sink)),
      buffer_(std::make_unique_for_overwrite<char[]>(kStateChunkBytes)) {
  ZSTD_CCtx_setParameter(context_.get(), ZSTD_c_compressionLevel, kZstdLevel);
  ZSTD_CCtx_setParameter(context_.get(), ZSTD_c_checksumFlag, 1);
}

Status Compressor::Run(std::string_view bytes, bool last) {
  ZSTD_inBuffer in{bytes.data(), bytes.size(), 0};
  size_t unflushed = 0;
  do {
    ZSTD_outBuffer out{buffer_.get(), kStateChunkBytes, 0};
    unflushed =
        ZSTD_compressStream2(context_.get(), &out, &in, last ? ZSTD_e_end : ZSTD_e_continue);
    RETURN_IF_ERROR(ZstdStatus(unflushed));
    if (out.pos != 0) RETURN_IF_ERROR(sink_({buffer_.get(), out.pos}));
  } while (last ? unflushed != 0 : in.pos < in.size);
  return OkStatus();
}

Decompressor::Decompressor(ByteSink sink)
    : context_(ZSTD_createDCtx(), ZSTD_freeDCtx),
      sink_(std::move(sink)),
      buffer_(std::make_unique_for_overwrite<char[]>(kStateChunkBytes)) {
  ZSTD_DCtx_setParameter(context_.get(), ZSTD_d_windowLogMax, kLargestWindowLog);
}

// zstd keeps back the frame's last byte until all of its content is out, so the input says when to
// stop.
Status Decompressor::Add(std::string_view bytes) {
  for (ZSTD_inBuffer in{bytes.data(), bytes.size(), 0}; in.pos < in.size;) {
    ZSTD_outBuffer out{buffer_.get(), kStateChunkBytes, 0};
    const size_t wanted = ZSTD_decompressStream(context_.get(), &out, &in);
    RETURN_IF_ERROR(ZstdStatus(wanted));
    whole_ = wanted == 0;
    RETURN_IF_ERROR(sink_({buffer_.get(), out.pos}));
  }
  return OkStatus();
}

Status Decompressor::Finish() const {
  return whole_ ? OkStatus() : Error(StatusCode::kDataLoss, "the state is damaged: it ends early");
}

StatusOr<std::string> Compress(std::string_view bytes) {
  std::string frame;
  RETURN_IF_ERROR(Compressor(AppendTo(frame)).Finish(bytes));
  return frame;
}

StatusOr<std::string> Decompress(std::string_view frame) {
  std::string bytes;
  Decompressor decompressor(AppendTo(bytes));
  RETURN_IF_ERROR(decompressor.Add(frame));
  RETURN_IF_ERROR(decompressor.Finish());
  return bytes;
}

}  // namespace beaver

#include "shipping/packing.h"

#include <zstd.h>

#include <memory>

namespace beaver::shipping {

v1::Packed Pack(std::string bytes) {
  constexpr size_t kWorthCompressing = 256;
  v1::Packed packed;
  if (bytes.size() >= kWorthCompressing) {
    thread_local const std::unique_ptr<ZSTD_CCtx, decltype(&ZSTD_freeCCtx)> kContext(
        ZSTD_createCCtx(), ZSTD_freeCCtx);
    std::string& frame = *packed.mutable_data();
    frame.resize(bytes.size());
    const size_t size = ZSTD_compressCCtx(kContext.get(), frame.data(), frame.size(), bytes.data(),
                                          bytes.size(), 1);
    if (ZSTD_isError(size) == 0) {
      frame.resize(size);
      packed.set_size(bytes.size());
      return packed;
    }
  }
  packed.set_data(std::move(bytes));
  return packed;
}

StatusOr<std::string> Unpack(const v1::Packed& packed) {
  if (packed.size() == 0) return packed.data();
  thread_local const std::unique_ptr<ZSTD_DCtx, decltype(&ZSTD_freeDCtx)> kContext(
      ZSTD_createDCtx(), ZSTD_freeDCtx);
  std::string bytes(std::min<size_t>(packed.size(), kPartBytes), '\0');
  const size_t size = ZSTD_decompressDCtx(kContext.get(), bytes.data(), bytes.size(),
                                          packed.data().data(), packed.data().size());
  if (size == packed.size()) return bytes;
  return Error(StatusCode::kDataLoss, "a compressed part is damaged");
}

}  // namespace beaver::shipping

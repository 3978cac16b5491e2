// What a standby reads: stored files, and what Redis wrote. The first byte chooses the parser.

#include <sys/mman.h>

#include "backend-xdp/recorders/log/rdb_reader.h"
#include "backend-xdp/recorders/log/redis_commands.h"
#include "backend-xdp/recorders/log/redis_connection.h"
#include "shipping/packing.h"
#include "shipping/segment.h"
#include "tests/fuzz/targets.h"

namespace beaver::fuzz {
namespace {

void ReadStoredLog(const std::string& bytes) {
  const UniqueFd file(memfd_create("log", 0));
  Require(WriteAll(file.get(), bytes, "").ok());
  StatusOr<shipping::RecordReader> reader = shipping::RecordReader::Open(DescriptorPath(file));
  shipping::SegmentSummary summary;
  for (v1::LogBatch batch; reader.ok() && reader->Next(batch).value_or(false);)
    shipping::Summarize(batch, summary);
}

// A command that has been rewritten is still one, and is not rewritten again.
void ReplayCommands(std::string_view stream) {
  for (backend::CommandWords command; backend::TakeRedisCommand(stream, command).value_or(false);) {
    std::string once;
    std::string twice;
    if (!backend::AppendForReplay(command, once).value_or(false)) continue;
    std::string_view rest = once;
    Require(backend::TakeRedisCommand(rest, command).value_or(false) && rest.empty());
    Require(backend::AppendForReplay(command, twice).ok() && once == twice);
  }
}

Status ReadCopy(std::string_view bytes) {
  return backend::ReadRdb(
      bytes, {[](const auto&...) { return OkStatus(); }, [](const auto&) { return OkStatus(); }});
}

void RunShipping(Input input) {
  if (input.empty()) return;
  const std::string text(input.begin() + 1, input.end());
  const int choice = input.front() % 4;
  if (choice == 0) ReadCopy(text).IgnoreError();
  if (choice == 1) ReplayCommands(text);
  if (choice == 2) backend::SlotLayout(text).IgnoreError();
  if (choice != 3) return;
  ReadStoredLog(text);
  if (v1::Packed packed; packed.ParseFromString(text))
    Require(shipping::Unpack(packed).value_or("").size() <=
            std::max(shipping::kPartBytes, text.size()));
}

std::vector<std::string> ShippingSeeds() {
  using std::string_literals::operator""s;
  const std::string rdb =
      "REDIS0010\xfa\1a\xc0\1\xfe\0\xfb\1\1\xf5\1f\xfc"
      "12345678\0\xc3\5\6\1ab\x40\1\1v\x12\1l\1\2\1x\x13\1s\1\1k\1p\0\0\0\0\0\0\0\0\1\1g\0\0\0\0\0\xff"s;
  Require(ReadCopy(rdb).ok());
  return {"0" + rdb, "1" + recipes::EncodeCommand({"SET", "a", "b", "PXAT", "5"}),
          "2a 1:2@3 myself,master - 0 0 1 connected 0-5 [5->-b]\n",
          "3BVRLOG\0\1\0\0\0\2\xfe\x07\xa8\x61\x08\1"s,
          "3" + shipping::Pack(std::string(300, 'a')).SerializeAsString()};
}

}  // namespace

const Target kShipping{RunShipping, ShippingSeeds};

}  // namespace beaver::fuzz

#include "tools/beaverctl/manifest.h"

#include <absl/strings/escaping.h>

#include <nlohmann/json.hpp>

#include "common/model/names.h"
#include "common/model/state_codec.h"
#include "tools/beaverctl/json.h"

namespace beaver::ctl {
namespace {

using Document = nlohmann::json;
using google::protobuf::FieldDescriptor;

constexpr int kManifestVersion = 1;
constexpr int kDeepestManifest = 16;

// Of all but the checksum, with sorted keys and no spaces.
std::string ChecksumOf(Document manifest) {
  manifest.erase("checksum");
  StateDigest digest;
  digest.Add(manifest.dump());
  v1::RecorderResult result;
  digest.WriteTo(result);
  return result.sha256();
}

// Not through the parser's callback, whose time grows with the square of a list's length.
void CheckDepth(const Document& value, int depth) {
  if (depth > kDeepestManifest) throw std::invalid_argument("it is nested too deeply");
  if (!value.is_structured()) return;
  for (const Document& entry : value) CheckDepth(entry, depth + 1);
}

void ReadMessage(const Document& object, google::protobuf::Message& message);

int EnumValueOf(const google::protobuf::EnumDescriptor& type, const std::string& name) {
  for (int i = 0; i < type.value_count(); ++i) {
    if (EnumName(type, type.value(i)->number()) == name) return type.value(i)->number();
  }
  throw std::invalid_argument(fmt::format("it has the unknown value {}", Quoted(name)));
}

// These are all the types of field that a snapshot has.
void ReadValue(const Document& value, const FieldDescriptor* field,
               google::protobuf::Message& message) {
  using Reflection = google::protobuf::Reflection;
  const Reflection& fields = *message.GetReflection();
  const auto put = [&](auto single, auto repeated, auto content) {
    field->is_repeated() ? (fields.*repeated)(&message, field, content)
                         : (fields.*single)(&message, field, content);
  };
  switch (field->cpp_type()) {
    case FieldDescriptor::CPPTYPE_INT64:
      return put(&Reflection::SetInt64, &Reflection::AddInt64, value.get<int64_t>());
    case FieldDescriptor::CPPTYPE_UINT32:
      return put(&Reflection::SetUInt32, &Reflection::AddUInt32, value.get<uint32_t>());
    case FieldDescriptor::CPPTYPE_UINT64:
      return put(&Reflection::SetUInt64, &Reflection::AddUInt64, value.get<uint64_t>());
    case FieldDescriptor::CPPTYPE_BOOL:
      return put(&Reflection::SetBool, &Reflection::AddBool, value.get<bool>());
    case FieldDescriptor::CPPTYPE_STRING:
      return put(&Reflection::SetString, &Reflection::AddString, value.get<std::string>());
    case FieldDescriptor::CPPTYPE_ENUM:
      return put(&Reflection::SetEnumValue, &Reflection::AddEnumValue,
                 EnumValueOf(*field->enum_type(), value.get<std::string>()));
    case FieldDescriptor::CPPTYPE_MESSAGE:
      return ReadMessage(value, field->is_repeated() ? *fields.AddMessage(&message, field)
                                                     : *fields.MutableMessage(&message, field));
    default:
      throw std::invalid_argument(field->name() + " has a type that cannot be read");
  }
}

// JSON cannot hold bytes that are not UTF-8, so those come a second time.
std::string BytesOf(const Document& object, const FieldDescriptor* field) {
  const auto text = object.at(field->name()).get<std::string>();
  const std::string exact = object.value(field->name() + kExactBytesSuffix, "");
  std::string bytes;
  if (!exact.empty() && absl::Base64Unescape(exact, &bytes)) return bytes;
  if (exact.empty() && text.find("\uFFFD") == std::string::npos) return text;
  throw std::invalid_argument("it has lost the bytes of a map's key; export the snapshot again");
}

// It passes over keys that it does not know, which a later release may have added.
void ReadMessage(const Document& object, google::protobuf::Message& message) {
  if (!object.is_object()) throw std::invalid_argument("it lacks an object");
  for (int i = 0; i < message.GetDescriptor()->field_count(); ++i) {
    const FieldDescriptor* field = message.GetDescriptor()->field(i);
    const auto value = object.find(field->name());
    if (value == object.end() || value->is_null()) continue;
    if (field->is_map()) {
      for (const auto& [key, entry] : value->items())
        ReadValue({{"key", key}, {"value", entry}}, field, message);
    } else if (field->is_repeated()) {
      for (const Document& entry : value->get_ref<const Document::array_t&>())
        ReadValue(entry, field, message);
    } else if (field->type() == FieldDescriptor::TYPE_BYTES) {
      message.GetReflection()->SetString(&message, field, BytesOf(object, field));
    } else {
      ReadValue(*value, field, message);
    }
  }
}

}  // namespace

std::string FormatManifest(const v1::Snapshot& snapshot) {
  const std::string fields = ToJson(snapshot).substr(1);
  const std::string checksum =
      ChecksumOf(Document::parse(fmt::format("{{\"version\": {},{}", kManifestVersion, fields)));
  return fmt::format("{{\n  \"version\": {},\n  \"checksum\": \"{}\",{}", kManifestVersion,
                     checksum, fields);
}

StatusOr<v1::Snapshot> ParseManifest(const std::string& text) try {
  const Document manifest = Document::parse(text);
  CheckDepth(manifest, 0);
  if (manifest.at("version") != kManifestVersion) {
    return Failure("{} has format version {}, and this beaverctl reads version {}; upgrade it",
                   kManifestName, Quoted(manifest.at("version").dump()), kManifestVersion);
  }
  // The first release wrote none.
  if (manifest.contains("checksum") && manifest.at("checksum") != ChecksumOf(manifest))
    throw std::invalid_argument("it does not match its checksum");
  v1::Snapshot snapshot;
  ReadMessage(manifest, snapshot);
  return snapshot;
} catch (const std::exception& error) {
  return Error(StatusCode::kDataLoss, "{} is damaged: {}", kManifestName, error.what());
}

}  // namespace beaver::ctl

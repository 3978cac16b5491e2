#include "tools/beaverctl/json.h"

#include <absl/strings/ascii.h>
#include <absl/strings/escaping.h>

#include <map>
#include <nlohmann/json.hpp>

#include "common/model/names.h"

namespace beaver::ctl {
namespace {

using Json = nlohmann::ordered_json;
using Field = google::protobuf::FieldDescriptor;
using Proto = google::protobuf::Message;

Json MessageToJson(const Proto& message);

// `index` is used if the field is repeated.
Json ValueToJson(const Proto& message, const Field* field, int index = 0) {
  const auto& fields = *message.GetReflection();
  using Reflection = google::protobuf::Reflection;
  const auto get = [&](auto single, auto repeated) {
    return field->is_repeated() ? (fields.*repeated)(message, field, index)
                                : (fields.*single)(message, field);
  };
  switch (field->cpp_type()) {
    case Field::CPPTYPE_INT32:
      return get(&Reflection::GetInt32, &Reflection::GetRepeatedInt32);
    case Field::CPPTYPE_INT64:
      return get(&Reflection::GetInt64, &Reflection::GetRepeatedInt64);
    case Field::CPPTYPE_UINT32:
      return get(&Reflection::GetUInt32, &Reflection::GetRepeatedUInt32);
    case Field::CPPTYPE_UINT64:
      return get(&Reflection::GetUInt64, &Reflection::GetRepeatedUInt64);
    case Field::CPPTYPE_DOUBLE:
      return get(&Reflection::GetDouble, &Reflection::GetRepeatedDouble);
    case Field::CPPTYPE_FLOAT:
      return get(&Reflection::GetFloat, &Reflection::GetRepeatedFloat);
    case Field::CPPTYPE_BOOL:
      return get(&Reflection::GetBool, &Reflection::GetRepeatedBool);
    case Field::CPPTYPE_STRING: {
      const std::string text = get(&Reflection::GetString, &Reflection::GetRepeatedString);
      // A map's key is nearly always text, but a save function's output is not.
      return field->type() == Field::TYPE_BYTES && field->name() == "data"
                 ? absl::Base64Escape(text)
                 : text;
    }
    case Field::CPPTYPE_ENUM: {
      const int value = get(&Reflection::GetEnumValue, &Reflection::GetRepeatedEnumValue);
      return value == 0 ? Json() : Json(EnumName(*field->enum_type(), value));
    }
    case Field::CPPTYPE_MESSAGE:
      if (field->is_repeated()) {
        return MessageToJson(fields.GetRepeatedMessage(message, field, index));
      }
      if (fields.HasField(message, field)) return MessageToJson(fields.GetMessage(message, field));
  }
  return {};
}

Json FieldToJson(const Proto& message, const Field* field) {
  if (!field->is_repeated()) return ValueToJson(message, field);
  Json list = Json::array();
  for (int i = 0; i < message.GetReflection()->FieldSize(message, field); ++i) {
    list.push_back(ValueToJson(message, field, i));
  }
  if (!field->is_map()) return list;
  std::map<std::string, Json> sorted;
  for (const Json& entry : list) sorted[entry["key"].get<std::string>()] = entry["value"];
  return sorted;
}

Json MessageToJson(const Proto& message) {
  Json object = Json::object();
  for (int i = 0; i < message.GetDescriptor()->field_count(); ++i) {
    const Field* field = message.GetDescriptor()->field(i);
    object[field->name()] = FieldToJson(message, field);
    if (field->type() != Field::TYPE_BYTES || field->is_repeated()) continue;
    const auto& bytes = object[field->name()].get_ref<const std::string&>();
    if (!std::ranges::all_of(bytes, absl::ascii_isascii)) {
      std::string exact = absl::Base64Escape(bytes);
      object[field->name() + kExactBytesSuffix] = std::move(exact);
    }
  }
  return object;
}

}  // namespace

std::string ToJson(const google::protobuf::Message& message, bool one_line) {
  return MessageToJson(message).dump(one_line ? -1 : 2, ' ', false,
                                     Json::error_handler_t::replace) +
         "\n";
}

}  // namespace beaver::ctl

#include "backend-xdp/recorders/recorder.h"

#include "common/model/names.h"

namespace beaver::backend {

// It leaves room for the ".N" that tells a program's processes apart.
std::string RecorderSettings::Entry::Name() const {
  const YamlValue value = keys.Get("name");
  std::string name = value.Parse(ParseName);
  if (name.find('.') != std::string::npos || name.size() > 48 || name == "kernel" ||
      name == "none") {
    value.Fail(
        "a recorder's name has at most 48 characters and no '.', and is not \"kernel\" or "
        "\"none\"");
  }
  return name;
}

}  // namespace beaver::backend

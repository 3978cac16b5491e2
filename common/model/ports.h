#pragma once

#include "beaver/v1/services.pb.h"
#include "common/yaml_file.h"

namespace beaver {

// "80", "8000-8099" or "all".
v1::PortRange ReadPorts(const YamlValue& value);

}  // namespace beaver

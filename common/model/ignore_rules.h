// A group's `ignore` and `also_ignore` in services.yaml.
#pragma once

#include "beaver/v1/services.pb.h"
#include "common/yaml_file.h"

namespace beaver {

// `entry` is the group's.
void ReadIgnoreRules(const YamlValue& entry, v1::Group& group);

}  // namespace beaver

#pragma once

#include "tools/lab/spec.h"

namespace beaver::lab {

// Makes the lab's authorities if need be, and issues every daemon's file anew, and admin.pem.
Status IssueCertificates(const Spec& spec);

}  // namespace beaver::lab

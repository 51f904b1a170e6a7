#define real float
#define KERNELS float32_kernels
#include "kernels.h"

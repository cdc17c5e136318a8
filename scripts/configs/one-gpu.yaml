# accelerate launch --config_file scripts/configs/one-gpu.yaml ...
compute_environment: LOCAL_MACHINE
distributed_type: "NO"
num_machines: 1
num_processes: 1
mixed_precision: "no"  # the trainer chooses bf16 itself
use_cpu: false

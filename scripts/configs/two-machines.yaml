# Two machines with two GPUs each, and the run's folder on a disk that both see. On each, add:
#   --machine_rank 0 (or 1) --main_process_ip ADDRESS_OF_RANK_0
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU
num_machines: 2
num_processes: 4
main_process_port: 29500
rdzv_backend: static
same_network: true
mixed_precision: "no"  # the trainer chooses bf16 itself
use_cpu: false

train --data corpus --output run --size tiny --max-steps 24 --decoder-share 0.5 --batch-size 2 --crop-frames 32 --dtype fp32 --validation-batches 1 --calibration-clips 2

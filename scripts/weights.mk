# Rebuild the bundled weights and the figures in docs/results.md. Needs Debian's apt-get, dpkg and ffmpeg.
# Each target resumes where it stopped.
WORK ?= work
LIBRISPEECH ?= LibriSpeech
POCKET = src/gir_hf/bundled/models/pocket
GIR = OMP_NUM_THREADS=1 $(BIN)/gir
REBUILD = $(BIN)/python scripts/rebuild.py
CORPORA = $(WORK)/corpora/librispeech $(WORK)/corpora/music $(WORK)/corpora/voices
MIX = $(WORK)/corpora/librispeech:5 $(WORK)/corpora/music:3 $(WORK)/corpora/voices:2
BUDGET = --size small --data $(MIX) --max-core-minutes 15
TEST = --speech $(WORK)/audio/test/speech --seconds 30
SCORE = $(GIR) evaluate pocket $(1) $(TEST) --data $(WORK)/audio/test/music --overwrite

.PHONY: pocket-codec corpora pocket-model study results

$(WORK)/audio/.done: | $(VENV)/.dev
	$(REBUILD) audio $(LIBRISPEECH) $(WORK)/audio
	touch $@

# A new codec has new codebooks, so the model must be rebuilt after it.
pocket-codec: $(WORK)/audio/.done
	$(REBUILD) codec $(WORK)/audio $(WORK)/codec
	cp $(WORK)/codec/codec/* src/gir_hf/bundled/codecs/pocket/

corpora: $(WORK)/audio/.done
	$(GIR) tokenize $(WORK)/audio/train/librispeech -o $(WORK)/corpora/librispeech --validation 0.04 --augment 7 --split-by prefix
	$(GIR) tokenize $(WORK)/audio/train/music -o $(WORK)/corpora/music --validation 0.04 --augment 2
	$(GIR) tokenize $(WORK)/audio/train/voices -o $(WORK)/corpora/voices --validation 0.04

pocket-model: corpora
	$(GIR) train --recipe gir-plus $(BUDGET) --calibration-clips 0 -o $(WORK)/study/runs/gir-plus
	$(GIR) train --init $(WORK)/study/runs/gir-plus --data $(MIX) --decoder-share 1 --max-core-minutes 28 \
		--batch-size 16 --learning-rate 3e-3 --warmup-steps 50 --save-steps 1000 --calibration-clips 0 -o $(WORK)/pocket-run
	$(GIR) calibrate $(WORK)/pocket-run --speech $(WORK)/audio/validation/speech --data $(WORK)/audio/validation/music
	$(REBUILD) bundle $(WORK)/pocket-run

study: corpora
	$(GIR) study $(BUDGET) --clips 32 --speech $(WORK)/audio/test/speech --test $(WORK)/audio/test/music -o $(WORK)/study

results: corpora
	$(call SCORE,pocket@nearest@9) --table-data $(CORPORA) -o $(WORK)/results/one
	$(call SCORE) --keep 2 3 4 5 6 7 8 --embedder none --examples 0 -o $(WORK)/results/more
	$(call SCORE) --token-noise 0.1 --embedder none --examples 0 -o $(WORK)/results/noisy
	cp $(WORK)/results/one/report.json $(POCKET)/
	$(REBUILD) cards $(POCKET)

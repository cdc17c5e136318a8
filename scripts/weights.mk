# Rebuild the bundled weights and the figures in docs/results.md. Needs Debian's apt-get, dpkg and ffmpeg.
# Each target resumes where it stopped.
WORK ?= work
LIBRISPEECH ?= LibriSpeech
COMMON_VOICE ?= common-voice
MODELS = src/gir_hf/bundled/models
GIR = OMP_NUM_THREADS=1 $(BIN)/gir
REBUILD = $(BIN)/python scripts/rebuild.py
TRAIN = $(WORK)/audio/train
VALIDATION = --speech $(WORK)/audio/validation/speech
TEST = --speech $(WORK)/audio/test/speech
mix = --data $(addprefix $(WORK)/$(1)/,$(2))

.PHONY: pocket-codec corpora ear-corpora pocket-base pocket-model voice-corpora mimi-base mimi-model
.PHONY: study mimi-study results mimi-results

$(WORK)/audio/.done: | $(VENV)/.dev
	$(REBUILD) audio $(LIBRISPEECH) $(WORK)/audio
	$(REBUILD) remix $(TRAIN)/librispeech $(TRAIN)/voices/* --speech --hours 3 -o $(TRAIN)/remixed-speech
	$(REBUILD) remix $(TRAIN)/music $(TRAIN)/acoustic --hours 8 -o $(TRAIN)/remixed-music
	touch $@

# A new codec has new codebooks, so the model must be rebuilt after it.
pocket-codec: $(WORK)/audio/.done
	$(REBUILD) codec $(WORK)/audio $(WORK)/codec
	cp $(WORK)/codec/codec/* src/gir_hf/bundled/codecs/pocket/

corpora: $(WORK)/audio/.done
	$(GIR) tokenize $(TRAIN)/librispeech -o $(WORK)/corpora/librispeech --validation 0.04 --augment 7 --split-by prefix
	$(GIR) tokenize $(TRAIN)/music -o $(WORK)/corpora/music --validation 0.04 --augment 2
	for name in voices acoustic; do $(GIR) tokenize $(TRAIN)/$$name -o $(WORK)/corpora/$$name --validation 0.04 || exit; done
	for name in remixed-speech remixed-music; do $(GIR) tokenize $(TRAIN)/$$name -o $(WORK)/corpora/$$name --validation 0 || exit; done

FIRST_MIX = $(call mix,corpora,librispeech:5 music:3 voices:2)
WIDE_MIX = $(call mix,corpora,librispeech:7 remixed-speech:3 voices:1 music:1 acoustic:3 remixed-music:5)
FINE_TUNE = $(GIR) train --decoder-share 1 --decoder-loss lsd --calibration-clips 0

# Each model is trained in stages, each from the last one's weights.
pocket-base: corpora
	$(GIR) train --recipe gir-plus --size small $(FIRST_MIX) --max-core-minutes 15 --calibration-clips 0 -o $(WORK)/pocket-tokens
	$(FINE_TUNE) --init $(WORK)/pocket-tokens $(FIRST_MIX) --max-core-minutes 28 \
		--batch-size 16 --learning-rate 3e-3 --warmup-steps 50 --save-steps 1000 -o $(WORK)/pocket-first
	$(FINE_TUNE) --init $(WORK)/pocket-first $(WIDE_MIX) --decoder-depth 2 --max-core-minutes 55 \
		--batch-size 16 --learning-rate 1.5e-3 --warmup-steps 50 -o $(WORK)/pocket-base

$(WORK)/audio/.voices: | $(VENV)/.dev
	$(REBUILD) voices $(COMMON_VOICE) $(WORK)/audio
	touch $@

ear-corpora: $(WORK)/audio/.done $(WORK)/audio/.voices
	$(GIR) tokenize $(TRAIN)/librispeech -o $(WORK)/ear/librispeech --validation 0.04 --augment 4 --split-by prefix
	$(GIR) tokenize $(TRAIN)/common-voice -o $(WORK)/ear/common-voice --validation 0.02 --split-by prefix
	for name in music acoustic; do $(GIR) tokenize $(TRAIN)/$$name -o $(WORK)/ear/$$name --validation 0.04 || exit; done

EAR_MIX = $(call mix,ear,librispeech:7 music:1 acoustic:2)
WIDE_EAR_MIX = $(call mix,ear,librispeech:6 common-voice:2 music:0.7 acoustic:1.3)
FOR_THE_EAR = $(GIR) train --decoder-share 1 --decoder-depth 2 --calibration-clips 0 \
	--batch-size 16 --warmup-steps 30 --validation-batches 4
ON_MAGNITUDES = $(FOR_THE_EAR) --decoder-loss magnitudes
BOLD = $(FOR_THE_EAR) --decoder-overshoot 1.4 --decoder-token-weight 0.1 --decoder-focus 3
OVERSHOOTING = $(BOLD) --decoder-loss mixed
BRIEFLY = $(BOLD) --warmup-steps 5 --validation-batches 1

# Long training on magnitudes leaves LSD worse than plain on music. A few steps on lsd win that back, and mixed keeps it.
# Contrast costs music some LSD too, so the last two stages give music and speech each its own loss.
pocket-model: pocket-base ear-corpora
	$(ON_MAGNITUDES) --init $(WORK)/pocket-base $(EAR_MIX) --max-core-minutes 14 \
		--decoder-focus 2.5 --learning-rate 3e-3 --save-steps 250 -o $(WORK)/pocket-ear
	$(ON_MAGNITUDES) --init $(WORK)/pocket-ear $(WIDE_EAR_MIX) --max-core-minutes 60 \
		--decoder-focus 3 --learning-rate 3e-3 -o $(WORK)/pocket-long
	$(FINE_TUNE) --init $(WORK)/pocket-long $(call mix,ear,music:1 acoustic:2) --decoder-depth 2 --decoder-focus 3 \
		--max-steps 50 --batch-size 16 --learning-rate 7e-4 --warmup-steps 5 --validation-batches 1 -o $(WORK)/pocket-level
	$(OVERSHOOTING) --init $(WORK)/pocket-level $(call mix,ear,librispeech:5 common-voice:3 music:0.7 acoustic:1.3) \
		--max-core-minutes 45 --learning-rate 2e-3 --save-steps 250 -o $(WORK)/pocket-bold
	$(OVERSHOOTING) --init $(WORK)/pocket-bold $(WIDE_EAR_MIX) \
		--max-core-minutes 40 --learning-rate 1.2e-3 --seed 1 --save-steps 500 -o $(WORK)/pocket-bolder
	$(BOLD) --decoder-loss contrast --init $(WORK)/pocket-bolder $(WIDE_EAR_MIX) \
		--max-core-minutes 30 --learning-rate 1.2e-3 --seed 2 --save-steps 500 -o $(WORK)/pocket-clear
	$(BRIEFLY) --decoder-loss lsd --init $(WORK)/pocket-clear $(call mix,ear,music:1 acoustic:2) \
		--max-steps 50 --learning-rate 5e-4 -o $(WORK)/pocket-music
	$(BRIEFLY) --decoder-loss contrast --init $(WORK)/pocket-music $(call mix,ear,librispeech:3 common-voice:1) \
		--max-steps 250 --learning-rate 2e-4 -o $(WORK)/pocket-speech
	$(GIR) calibrate $(WORK)/pocket-speech $(VALIDATION) --data $(WORK)/audio/validation/music --clips 20 --seconds 4 \
		--judges distill_mos zimtohrli speaker_similarity
	$(REBUILD) bundle pocket $(WORK)/pocket-speech

MIMI_MIX = $(call mix,mimi,librispeech:3 remixed-speech:2) --crop-frames 48

mimi-base: $(WORK)/audio/.done
	$(GIR) tokenize $(TRAIN)/librispeech --codec kyutai/mimi -o $(WORK)/mimi/librispeech --validation 0.04 --augment 3 --split-by prefix
	$(GIR) tokenize $(TRAIN)/remixed-speech --codec kyutai/mimi -o $(WORK)/mimi/remixed-speech --validation 0
	$(GIR) train --recipe gir-plus --size small $(MIMI_MIX) --max-core-minutes 15 \
		--batch-size 6 --learning-rate 2e-3 --warmup-steps 50 --save-steps 250 --calibration-clips 0 -o $(WORK)/mimi/tokens
	$(FINE_TUNE) --init $(WORK)/mimi/tokens $(MIMI_MIX) --decoder-depth 7 --decoder-frames 8 --max-core-minutes 28 \
		--batch-size 4 --learning-rate 4e-4 --warmup-steps 20 --save-steps 150 --validation-batches 4 -o $(WORK)/mimi-base

TOKENIZE_VOICES = $(GIR) tokenize --codec kyutai/mimi --codebooks 32 --split-by prefix

voice-corpora: $(WORK)/audio/.done $(WORK)/audio/.voices
	$(TOKENIZE_VOICES) $(TRAIN)/common-voice -o $(WORK)/voices/common-voice --validation 0.02
	$(TOKENIZE_VOICES) $(TRAIN)/common-voice-rest -o $(WORK)/voices/cv-rest --validation 0
	$(TOKENIZE_VOICES) $(TRAIN)/librispeech -o $(WORK)/voices/librispeech --validation 0.04 --augment 1

ALL_VOICES = $(call mix,voices,common-voice:1.35 cv-rest:0.65 librispeech:1)
WITH_PROMPTS = $(GIR) train --voice-share 1 --crop-frames 48 --batch-size 24 --learning-rate 3e-3 --weight-decay 0.1 \
	--warmup-steps 20 --validation-batches 4 --calibration-clips 0

# Without its dropout and weight decay, the stage on tokens overfits within 20 minutes.
# It also weakens soft decoding of several codebooks, which the stage through the decoder wins back.
mimi-model: mimi-base voice-corpora
	$(WITH_PROMPTS) --init $(WORK)/mimi-base $(call mix,voices,common-voice:2 librispeech:1) --max-core-minutes 16 \
		--save-steps 200 -o $(WORK)/mimi-voice
	$(WITH_PROMPTS) --init $(WORK)/mimi-voice $(ALL_VOICES) --max-core-minutes 32 \
		--voice-focus 1 --save-steps 400 -o $(WORK)/mimi-long
	$(GIR) train --init $(WORK)/mimi-long $(ALL_VOICES) --crop-frames 48 --decoder-share 0 --max-core-minutes 40 \
		--batch-size 12 --learning-rate 2e-3 --dropout 0.2 --weight-decay 0.3 --warmup-steps 50 \
		--save-steps 300 --validation-batches 6 --calibration-clips 0 -o $(WORK)/mimi-wide
	$(WITH_PROMPTS) --init $(WORK)/mimi-wide $(ALL_VOICES) --max-core-minutes 22 \
		--dropout 0 --voice-focus 1 --seed 1 --save-steps 400 -o $(WORK)/mimi-voices
	$(GIR) train --init $(WORK)/mimi-voices $(ALL_VOICES) --crop-frames 48 --decoder-share 1 --max-core-minutes 18 \
		--decoder-loss mixed --decoder-depth 4 --decoder-frames 8 --batch-size 4 --learning-rate 4e-4 --warmup-steps 20 \
		--save-steps 300 --validation-batches 4 --calibration-clips 0 -o $(WORK)/mimi-deep
	$(WITH_PROMPTS) --init $(WORK)/mimi-deep $(ALL_VOICES) --max-core-minutes 18 \
		--voice-focus 1 --seed 2 --save-steps 400 -o $(WORK)/mimi-final
	$(GIR) calibrate $(WORK)/mimi-final $(VALIDATION) $(WORK)/audio/validation/common-voice \
		--clips 16 --seconds 4 --most-predicted 1
	$(REBUILD) bundle mimi $(WORK)/mimi-final

STUDY = $(GIR) study --size tiny --max-steps 3000 --batch-size 4 --crop-frames 32 --save-steps 1000 \
	$(TEST) --seconds 5 --judges distill_mos zimtohrli speaker_similarity --no-progression

study: ear-corpora
	$(STUDY) $(EAR_MIX) --test $(WORK)/audio/test/music --clips 30 -o $(WORK)/study/pocket

mimi-study: voice-corpora
	$(STUDY) $(ALL_VOICES) --codebooks 8 --clips 20 -o $(WORK)/study/mimi

SCORE = $(GIR) evaluate $(TEST) --clips 30 --seconds 7.5 --no-progression --overwrite

results: $(WORK)/audio/.done
	$(SCORE) --data $(WORK)/audio/test/music --keep 1 2 -o $(WORK)/results/pocket \
		pocket pocket@tokens@from1 pocket@nearest@9@from1
	cp $(WORK)/results/pocket/report.json $(MODELS)/pocket/
	$(REBUILD) cards pocket

# The base model as it was calibrated and bundled, which the history holds.
$(WORK)/released/mimi-base:
	mkdir -p $@
	git archive a2908c1:$(MODELS)/mimi | tar -x -C $@

mimi-results: $(WORK)/audio/.done $(WORK)/released/mimi-base
	$(SCORE) --keep 1 2 3 4 5 6 --baseline $(WORK)/released/mimi-base@from1,2,4 -o $(WORK)/results/mimi \
		mimi mimi@prompt3@from1,2 mimi@prompt20@from4 mimi@tokens@from1
	cp $(WORK)/results/mimi/report.json $(MODELS)/mimi/
	$(REBUILD) cards mimi

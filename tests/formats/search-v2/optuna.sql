BEGIN TRANSACTION;
CREATE TABLE alembic_version (
	version_num VARCHAR(32) NOT NULL, 
	CONSTRAINT alembic_version_pkc PRIMARY KEY (version_num)
);
INSERT INTO "alembic_version" VALUES('v3.2.0.a');
CREATE TABLE studies (
	study_id INTEGER NOT NULL, 
	study_name VARCHAR(512) NOT NULL, 
	PRIMARY KEY (study_id)
);
INSERT INTO "studies" VALUES(1,'search b2ff880b773e');
CREATE TABLE study_directions (
	study_direction_id INTEGER NOT NULL, 
	direction VARCHAR(8) NOT NULL, 
	study_id INTEGER NOT NULL, 
	objective INTEGER NOT NULL, 
	PRIMARY KEY (study_direction_id), 
	UNIQUE (study_id, objective), 
	FOREIGN KEY(study_id) REFERENCES studies (study_id)
);
INSERT INTO "study_directions" VALUES(1,'MAXIMIZE',1,0);
CREATE TABLE study_system_attributes (
	study_system_attribute_id INTEGER NOT NULL, 
	study_id INTEGER, 
	"key" VARCHAR(512), 
	value_json TEXT, 
	PRIMARY KEY (study_system_attribute_id), 
	UNIQUE (study_id, "key"), 
	FOREIGN KEY(study_id) REFERENCES studies (study_id)
);
CREATE TABLE study_user_attributes (
	study_user_attribute_id INTEGER NOT NULL, 
	study_id INTEGER, 
	"key" VARCHAR(512), 
	value_json TEXT, 
	PRIMARY KEY (study_user_attribute_id), 
	UNIQUE (study_id, "key"), 
	FOREIGN KEY(study_id) REFERENCES studies (study_id)
);
INSERT INTO "study_user_attributes" VALUES(1,1,'format_version','2');
INSERT INTO "study_user_attributes" VALUES(2,1,'run','"0b1c0c6d10974b23a9e6c509c7d3b27b"');
INSERT INTO "study_user_attributes" VALUES(3,1,'seconds','9.237953242000003');
CREATE TABLE trial_heartbeats (
	trial_heartbeat_id INTEGER NOT NULL, 
	trial_id INTEGER NOT NULL, 
	heartbeat DATETIME NOT NULL, 
	PRIMARY KEY (trial_heartbeat_id), 
	UNIQUE (trial_id), 
	FOREIGN KEY(trial_id) REFERENCES trials (trial_id)
);
CREATE TABLE trial_intermediate_values (
	trial_intermediate_value_id INTEGER NOT NULL, 
	trial_id INTEGER NOT NULL, 
	step INTEGER NOT NULL, 
	intermediate_value FLOAT, 
	intermediate_value_type VARCHAR(7) NOT NULL, 
	PRIMARY KEY (trial_intermediate_value_id), 
	UNIQUE (trial_id, step), 
	FOREIGN KEY(trial_id) REFERENCES trials (trial_id)
);
INSERT INTO "trial_intermediate_values" VALUES(1,1,1,9.5,'FINITE');
INSERT INTO "trial_intermediate_values" VALUES(2,1,2,9.25,'FINITE');
INSERT INTO "trial_intermediate_values" VALUES(3,1,3,9.25,'FINITE');
INSERT INTO "trial_intermediate_values" VALUES(4,4,1,9.5,'FINITE');
CREATE TABLE trial_params (
	param_id INTEGER NOT NULL, 
	trial_id INTEGER, 
	param_name VARCHAR(512), 
	param_value FLOAT, 
	distribution_json TEXT, 
	PRIMARY KEY (param_id), 
	UNIQUE (trial_id, param_name), 
	FOREIGN KEY(trial_id) REFERENCES trials (trial_id)
);
INSERT INTO "trial_params" VALUES(1,1,'model.lr',1.0,'{"name": "CategoricalDistribution", "attributes": {"choices": ["0.001", "0.01", "1e+30"]}}');
INSERT INTO "trial_params" VALUES(2,1,'model.optimizer',0.0,'{"name": "CategoricalDistribution", "attributes": {"choices": ["\"sgd\""]}}');
INSERT INTO "trial_params" VALUES(3,2,'model.lr',2.0,'{"name": "CategoricalDistribution", "attributes": {"choices": ["0.001", "0.01", "1e+30"]}}');
INSERT INTO "trial_params" VALUES(4,2,'model.optimizer',0.0,'{"name": "CategoricalDistribution", "attributes": {"choices": ["\"sgd\""]}}');
INSERT INTO "trial_params" VALUES(5,3,'model.lr',2.0,'{"name": "CategoricalDistribution", "attributes": {"choices": ["0.001", "0.01", "1e+30"]}}');
INSERT INTO "trial_params" VALUES(6,3,'model.optimizer',0.0,'{"name": "CategoricalDistribution", "attributes": {"choices": ["\"sgd\""]}}');
INSERT INTO "trial_params" VALUES(7,4,'model.lr',1.0,'{"name": "CategoricalDistribution", "attributes": {"choices": ["0.001", "0.01", "1e+30"]}}');
INSERT INTO "trial_params" VALUES(8,4,'model.optimizer',0.0,'{"name": "CategoricalDistribution", "attributes": {"choices": ["\"sgd\""]}}');
CREATE TABLE trial_system_attributes (
	trial_system_attribute_id INTEGER NOT NULL, 
	trial_id INTEGER, 
	"key" VARCHAR(512), 
	value_json TEXT, 
	PRIMARY KEY (trial_system_attribute_id), 
	UNIQUE (trial_id, "key"), 
	FOREIGN KEY(trial_id) REFERENCES trials (trial_id)
);
CREATE TABLE trial_user_attributes (
	trial_user_attribute_id INTEGER NOT NULL, 
	trial_id INTEGER, 
	"key" VARCHAR(512), 
	value_json TEXT, 
	PRIMARY KEY (trial_user_attribute_id), 
	UNIQUE (trial_id, "key"), 
	FOREIGN KEY(trial_id) REFERENCES trials (trial_id)
);
INSERT INTO "trial_user_attributes" VALUES(1,1,'run','"2fd9d8f7d0eb497e980716ac427a85a3"');
INSERT INTO "trial_user_attributes" VALUES(2,1,'run of seed 7','"b84215d4016146d8a50b28731cf05818"');
INSERT INTO "trial_user_attributes" VALUES(3,2,'run','"79c70f629528471a91e30dec1fbb2f91"');
INSERT INTO "trial_user_attributes" VALUES(4,2,'run of seed 7','"7ceb82435bdd458d875070add6baadd4"');
INSERT INTO "trial_user_attributes" VALUES(5,2,'error','"Training stopped after 16 timesteps: the loss is NaN or infinite. Lower lr, set max_grad_norm, or scale the env''s rewards down."');
INSERT INTO "trial_user_attributes" VALUES(6,3,'run','"ff38a6607e9e4f14806a22d8d63a18f2"');
INSERT INTO "trial_user_attributes" VALUES(7,3,'run of seed 7','"d3fca6cdd9014b8c984c7d47f2ebd4f3"');
INSERT INTO "trial_user_attributes" VALUES(8,3,'error','"Training stopped after 16 timesteps: the loss is NaN or infinite. Lower lr, set max_grad_norm, or scale the env''s rewards down."');
INSERT INTO "trial_user_attributes" VALUES(9,4,'run','"17e06952d8744016b3ff97ac7a17aa8c"');
INSERT INTO "trial_user_attributes" VALUES(10,4,'run of seed 7','"49206afaf7e543c69020a7b36c9d5e16"');
CREATE TABLE trial_values (
	trial_value_id INTEGER NOT NULL, 
	trial_id INTEGER NOT NULL, 
	objective INTEGER NOT NULL, 
	value FLOAT, 
	value_type VARCHAR(7) NOT NULL, 
	PRIMARY KEY (trial_value_id), 
	UNIQUE (trial_id, objective), 
	FOREIGN KEY(trial_id) REFERENCES trials (trial_id)
);
INSERT INTO "trial_values" VALUES(1,1,0,9.25,'FINITE');
CREATE TABLE trials (
	trial_id INTEGER NOT NULL, 
	number INTEGER, 
	study_id INTEGER, 
	state VARCHAR(8) NOT NULL, 
	datetime_start DATETIME, 
	datetime_complete DATETIME, 
	PRIMARY KEY (trial_id), 
	FOREIGN KEY(study_id) REFERENCES studies (study_id)
);
INSERT INTO "trials" VALUES(1,0,1,'COMPLETE','2026-12-25 01:56:32.775166','2026-12-25 01:56:37.959077');
INSERT INTO "trials" VALUES(2,1,1,'PRUNED','2026-12-25 01:56:38.000754','2026-12-25 01:56:39.910536');
INSERT INTO "trials" VALUES(3,2,1,'PRUNED','2026-12-25 01:56:39.952410','2026-12-25 01:56:42.027276');
INSERT INTO "trials" VALUES(4,3,1,'RUNNING','2026-12-25 01:56:42.067207',NULL);
CREATE TABLE version_info (
	version_info_id INTEGER NOT NULL, 
	schema_version INTEGER, 
	library_version VARCHAR(256), 
	PRIMARY KEY (version_info_id), 
	CHECK (version_info_id=1)
);
INSERT INTO "version_info" VALUES(1,12,'5.1.0');
CREATE UNIQUE INDEX ix_studies_study_name ON studies (study_name);
CREATE INDEX ix_trials_study_id ON trials (study_id);
COMMIT;
